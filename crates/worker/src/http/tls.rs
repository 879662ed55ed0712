//! The certificate and key that the worker serves TLS with.

use crate::{Error, Tls};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use std::{io::Read, path::Path, sync::Arc};
use tokio_rustls::TlsAcceptor;
use zeroize::Zeroizing;

const MAX_PEM_BYTES: u64 = 1 << 20;

/// Every item of one kind in a PEM file, of which there must be at least one.
fn read_pem<T: PemObject>(path: &Path, kind: &str) -> Result<Vec<T>, Error> {
    let mut bytes = Zeroizing::new(Vec::new());
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| Error::file(path, error))?;
    if bytes.len() as u64 > MAX_PEM_BYTES {
        return Err(Error::file(path, format!("it is larger than {MAX_PEM_BYTES} bytes")));
    }
    // PEM is ASCII, so dropping every other byte undoes a byte-order mark and UTF-16 alike.
    bytes.retain(|byte| matches!(byte, 1..=127));
    let lines: Vec<_> =
        bytes.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii).collect();
    match T::pem_slice_iter(&Zeroizing::new(lines.join(&b'\n'))).collect::<Result<Vec<T>, _>>() {
        Ok(items) if items.is_empty() => {
            Err(Error::file(path, format!("it holds no {kind} in PEM")))
        }
        Ok(items) => Ok(items),
        // The parser's own message could quote a line of the key.
        Err(_) => Err(Error::file(path, "its PEM is damaged or cut short")),
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is what the node links too"
)]
pub fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Error> {
    let chain: Vec<CertificateDer> = read_pem(&tls.certificate, "certificate")?;
    let key: PrivateKeyDer = read_pem(&tls.key, "unencrypted private key")?.swap_remove(0);
    let config = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::ring::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    Ok(Arc::new(config.map_err(|error| Error::file(&tls.certificate, error))?).into())
}
