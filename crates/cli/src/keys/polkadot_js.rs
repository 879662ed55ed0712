//! An account as polkadot.js exports it.

use agentkeys_client::{Account, Scheme};
use anyhow::{Context, Result, anyhow, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use zeroize::Zeroizing;

/// The PKCS #8 bytes before the secret, and those between it and the public key.
const HEADER_BYTES: usize = 16;
const TRAILER_BYTES: usize = 5 + 32;

#[derive(serde::Deserialize)]
struct File {
    address: Account,
    encoded: Zeroizing<String>,
    encoding: Encoding,
}

#[derive(serde::Deserialize)]
struct Encoding {
    content: (String, String),
    #[serde(rename = "type")]
    layers: Vec<String>,
}

pub struct Export {
    pub address: Account,
    pub scheme: Scheme,
    pub uri: Zeroizing<String>,
}

pub fn open(json: &str, password: impl FnOnce() -> Result<Zeroizing<String>>) -> Result<Export> {
    let file: File = serde_json::from_str(json).map_err(|error| {
        anyhow!(
            "this is not a version 3 polkadot.js export of one account (line {}, column {})",
            error.line(),
            error.column()
        )
    })?;
    let scheme = match &*file.encoding.content.1.trim().to_lowercase() {
        "sr25519" => Scheme::Sr25519,
        "ed25519" => Scheme::Ed25519,
        _ => bail!("only sr25519 and ed25519 keys can be imported"),
    };
    let bytes = Zeroizing::new(
        BASE64_STANDARD.decode(file.encoded.trim()).ok().context("the export is damaged")?,
    );
    let plain = match file.encoding.layers.join("+").as_str() {
        "none" => bytes,
        "scrypt+xsalsa20-poly1305" => super::sealed::open(&bytes, &password()?)?,
        _ => bail!(
            "this export's encryption is not supported; export it again from a current polkadot.js"
        ),
    };
    let secret = plain.get(HEADER_BYTES..plain.len().saturating_sub(TRAILER_BYTES));
    // An ed25519 secret is its seed and then its public key.
    let secret = secret
        .and_then(|secret| if scheme == Scheme::Ed25519 { secret.get(..32) } else { Some(secret) });
    let uri = format!("0x{}", hex::encode(secret.context("the export is damaged")?)).into();
    Ok(Export { address: file.address, scheme, uri })
}
