//! PEM files, however an editor saved them.

use crate::Error;
use rustls::pki_types::pem::PemObject;
use std::{io::Read, path::Path};
use zeroize::Zeroizing;

const MAX_PEM_BYTES: u64 = 1 << 20;

/// Every item of one kind in a PEM file, of which there must be at least one.
pub fn read<T: PemObject>(path: &Path, kind: &str) -> Result<Vec<T>, Error> {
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
