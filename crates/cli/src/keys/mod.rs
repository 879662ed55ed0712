//! Stored keys: one JSON file each, readable only by its owner, and encrypted if asked.

pub mod polkadot_js;
mod sealed;

use crate::files;
use agentkeys_client::{Account, Key, Scheme, pasted};
use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use std::path::{Path, PathBuf};
use zeroize::Zeroizing;

pub const PASSPHRASE_VARIABLE: &str = "AGENTKEYS_PASSPHRASE";

#[derive(serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
enum Secret {
    /// A secret URI.
    Plain(Zeroizing<String>),
    /// The same, sealed under a passphrase, in base 64.
    Encrypted(String),
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct StoredKey {
    pub address: Account,
    pub scheme: Scheme,
    secret: Secret,
}

/// Asks for a passphrase, unless the variable holds one.
fn passphrase(prompt: &str, confirm: bool) -> Result<Zeroizing<String>> {
    if let Ok(given) = std::env::var(PASSPHRASE_VARIABLE) {
        // A file of variables that was saved with CRLF leaves a carriage return, which no prompt can.
        return Ok(Zeroizing::new(given).trim_end_matches('\r').to_owned().into());
    }
    let ask = |prompt: &str| {
        let asked = rpassword::prompt_password(prompt).map(Zeroizing::new);
        asked.with_context(|| {
            format!("there is no terminal to ask for the passphrase on; set {PASSPHRASE_VARIABLE}")
        })
    };
    let given = ask(prompt)?;
    ensure!(!confirm || given == ask("Again: ")?, "the passphrases differ");
    Ok(given)
}

/// Undoes what pasting does to a mnemonic: quotes, case, line breaks and extra spaces. A derivation path
/// and a password are kept exactly.
fn tidy(uri: &str) -> Zeroizing<String> {
    // A password may end in a quote, so only one pair goes.
    let uri = pasted::trim(uri);
    let inner = uri.strip_prefix(pasted::QUOTES).and_then(|rest| rest.strip_suffix(pasted::QUOTES));
    let uri = inner.map_or(uri, pasted::trim);
    let (phrase, path) = uri.split_at(uri.find('/').unwrap_or(uri.len()));
    let phrase = Zeroizing::new(phrase.to_lowercase());
    Zeroizing::new(phrase.split_whitespace().collect::<Vec<_>>().join(" ") + path)
}

impl StoredKey {
    fn plain(uri: Zeroizing<String>, scheme: Scheme) -> Result<Self> {
        // Anything at all is a valid path, so a stray line or character would quietly give another key.
        ensure!(
            !uri.contains(char::is_control),
            "there is more text after the derivation path; give the key alone"
        );
        ensure!(
            !uri.contains(pasted::is_invisible),
            "the key has an invisible character in it; type it again"
        );
        Ok(Self {
            address: Key::from_uri(&uri, scheme)?.account(),
            scheme,
            secret: Secret::Plain(uri),
        })
    }

    /// Reads a secret URI, or a polkadot.js export, which names its own scheme.
    pub fn import(text: &str, scheme: Scheme) -> Result<Self> {
        ensure!(!text.trim().is_empty(), "no key was given");
        let Some(json) = text
            .find('{')
            .zip(text.rfind('}'))
            .and_then(|(from, to)| text.get(from..=to))
            .filter(|json| json.contains("\"encod"))
        else {
            return Self::plain(tidy(text), scheme);
        };
        let export = polkadot_js::open(json, || passphrase("The export's password: ", false))?;
        let key = Self::plain(export.uri, export.scheme)?;
        ensure!(
            key.address == export.address,
            "the export's secret does not belong to its address"
        );
        Ok(key)
    }

    pub fn encrypt(&mut self) -> Result<()> {
        if let Secret::Plain(uri) = &self.secret {
            let passphrase = passphrase("A passphrase for the key: ", true)?;
            ensure!(!passphrase.is_empty(), "the passphrase is empty");
            self.secret = Secret::Encrypted(
                BASE64_STANDARD.encode(sealed::seal(uri.as_bytes(), &passphrase)?),
            );
        }
        Ok(())
    }

    pub fn is_encrypted(&self) -> bool {
        matches!(self.secret, Secret::Encrypted(_))
    }

    pub fn unlock(&self) -> Result<Key> {
        let key = match &self.secret {
            Secret::Plain(uri) => Key::from_uri(uri, self.scheme)?,
            Secret::Encrypted(text) => {
                let sealed = BASE64_STANDARD.decode(text).context("the key file is damaged")?;
                let uri = sealed::open(&sealed, &passphrase("The key's passphrase: ", false)?)?;
                Key::from_uri(
                    std::str::from_utf8(&uri).context("the key file is damaged")?,
                    self.scheme,
                )?
            }
        };
        ensure!(
            key.account() == self.address,
            "the key file's secret does not belong to its address"
        );
        Ok(key)
    }
}

/// The key that a bare path such as `//Alice` names, if the text is one.
pub fn development(text: &str) -> Option<Result<StoredKey>> {
    let path = pasted::bare(text);
    path.starts_with("//").then(|| StoredKey::plain(path.to_owned().into(), Scheme::Sr25519))
}

pub fn path(home: &Path, name: &str) -> Result<PathBuf> {
    let is_name = (1..=64).contains(&name.len())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    // What is not a name may be a mnemonic, so it is not repeated.
    ensure!(
        is_name,
        "a key's name is 1 to 64 letters, digits, - or _. To use a mnemonic or a seed, store it with `agentkeys key import NAME`"
    );
    Ok(home.join("keys").join(format!("{name}.json")))
}

pub fn find(home: &Path, name: &str) -> Result<StoredKey> {
    if let Some(key) = development(name) {
        return key;
    }
    match files::read_json(&path(home, name)?)? {
        Some(key) => Ok(key),
        None => bail!(
            "there is no key by that name; see `agentkeys key list`, or make one with `agentkeys key new NAME`"
        ),
    }
}

/// The names of the stored keys, in order.
pub fn names(home: &Path) -> Vec<String> {
    let entries = std::fs::read_dir(home.join("keys")).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned()))
        .collect();
    names.sort();
    names
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_password_keeps_its_last_quote() {
        for pasted in ["A  b///pw'", "\"A b///pw'\"\n"] {
            assert_eq!(*super::tidy(pasted), "a b///pw'");
        }
    }
}
