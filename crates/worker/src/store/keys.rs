//! The vault's key: its file, and the keys for credentials and for tokens that derive from it.

use super::backend::{Backend, REVISION, damaged};
use super::files::{private_dir, write_whole};
use crate::{Enclave, Error};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use codec::{Decode, DecodeAll, Encode};
use std::{fs::File, io::Read, path::PathBuf, sync::Arc};
use zeroize::{Zeroize, Zeroizing};

/// The file is one of these and then 32 random bytes for each key, the oldest first. It has several,
/// and so version 2, only while a rotation is under way.
const ONE_KEY: &[u8] = b"agentkeys-vault-key-v1\n";
const SEVERAL_KEYS: &[u8] = b"agentkeys-vault-key-v2\n";
const ANY_VERSION: &[u8] = b"agentkeys-vault-key-v";
const MAX_FILE_BYTES: u64 = 64 * 1024;
const NONCE_BYTES: usize = 24;

/// In `meta`: the check of the key that seals.
pub const KEY_CHECK: &str = "key_check";
/// In `meta`: the check of the key before, for as long as a credential may be sealed with it.
pub const FORMER_CHECK: &str = "former_check";
/// In `meta`: a sealed [`Heritage`], from the first rotation on.
pub const HERITAGE: &str = "heritage";

fn derive(secret: &[u8; 32], purpose: &str) -> Zeroizing<[u8; 32]> {
    Zeroizing::new(agentkeys_client::blake2_256(&Zeroizing::new((purpose, secret).encode())))
}

/// What people call the key with this check.
fn id(check: &[u8; 32]) -> String {
    hex::encode(&check[..8])
}

#[derive(Clone)]
pub struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    pub fn random() -> Self {
        Self(Zeroizing::new(rand::random()))
    }

    pub fn check(&self) -> [u8; 32] {
        *derive(&self.0, "check")
    }

    pub fn id(&self) -> String {
        id(&self.check())
    }

    pub fn cipher(&self) -> Cipher {
        Cipher::new(&derive(&self.0, "vault"))
    }
}

/// A random nonce, and then XChaCha20-Poly1305.
pub struct Cipher(XChaCha20Poly1305);

impl Cipher {
    pub fn new(key: &[u8; 32]) -> Self {
        Self(XChaCha20Poly1305::new(key.into()))
    }

    pub fn seal(&self, msg: &[u8], aad: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_BYTES] = rand::random();
        let sealed = self.0.encrypt(&nonce.into(), Payload { msg, aad });
        [&nonce[..], &sealed.expect("nothing here is near the cipher's 256 GiB")].concat()
    }

    pub fn open(&self, sealed: &[u8], aad: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, msg) = sealed.split_at_checked(NONCE_BYTES)?;
        self.0.decrypt(XNonce::from_slice(nonce), Payload { msg, aad }).ok().map(Zeroizing::new)
    }
}

#[derive(Clone)]
pub struct KeyFile {
    pub path: PathBuf,
    pub enclave: Arc<dyn Enclave>,
}

impl KeyFile {
    /// The file as it is on disk.
    pub fn bytes(&self) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(1024));
        match File::open(&self.path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
        {
            Ok(_) => Ok(bytes),
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Err(Error::file(
                &self.path,
                "it is missing; copy the vault's key there, or name its file with `vault_key`",
            )),
            Err(error) => Err(Error::file(&self.path, error)),
        }
    }

    /// At least one key.
    pub fn read(&self) -> Result<Vec<Secret>, Error> {
        let file = self.enclave.unseal(&self.bytes()?);
        let file =
            file.map_err(|error| Error::file(&self.path, format!("it does not unseal: {error}")))?;
        let keys = file.strip_prefix(ONE_KEY).filter(|keys| keys.len() == 32);
        match keys.or_else(|| file.strip_prefix(SEVERAL_KEYS)).map(<[u8]>::as_chunks) {
            Some((keys @ [_, ..], [])) => {
                Ok(keys.iter().map(|key| Secret((*key).into())).collect())
            }
            None if file.starts_with(ANY_VERSION) && file.get(ANY_VERSION.len()) > Some(&b'2') => {
                Err(Error::file(&self.path, "it is of a later version; upgrade agentkeys"))
            }
            _ => Err(damaged(&self.path, "not a vault key, which is binary and is copied as such")),
        }
    }

    pub fn write(&self, keys: &[Secret]) -> Result<(), Error> {
        let mut parts = vec![if keys.len() == 1 { ONE_KEY } else { SEVERAL_KEYS }];
        parts.extend(keys.iter().map(|key| &key.0[..]));
        let sealed = self.enclave.seal(&Zeroizing::new(parts.concat()));
        self.write_bytes(&Zeroizing::new(sealed.map_err(|error| Error::file(&self.path, error))?))
    }

    pub fn write_bytes(&self, bytes: &[u8]) -> Result<(), Error> {
        // A link stays a link, or the file behind it would keep the old key.
        let path = self.path.canonicalize().unwrap_or_else(|_| self.path.clone());
        path.parent().map_or(Ok(()), private_dir)?;
        write_whole(&path, bytes)
    }

    pub fn newest_id(&self) -> Result<String, Error> {
        Ok(self.read()?.last().map(Secret::id).unwrap_or_default())
    }

    /// Gives a database that has no key this one, which is made if need be.
    pub fn adopt(&self, db: &dyn Backend) -> Result<(), Error> {
        if db.read_meta()?.get::<[u8; 32]>(KEY_CHECK)?.is_some() {
            return Ok(());
        }
        if !self.path.exists() {
            self.write(&[Secret::random()])?;
        }
        db.set_meta(vec![(KEY_CHECK, self.read()?[0].check().encode())])
    }
}

/// What outlasts a key. Nothing in it opens a credential.
#[derive(Clone, Encode, Decode)]
pub struct Heritage {
    lasting: [u8; 32],
    /// Keys that made tokens, each with the time until which those are honoured.
    pub tokens: Vec<([u8; 32], u64)>,
}

impl Drop for Heritage {
    fn drop(&mut self) {
        self.lasting.zeroize();
        self.tokens.zeroize();
    }
}

impl Heritage {
    pub fn seal(&self, key: &Secret) -> Vec<u8> {
        key.cipher().seal(&Zeroizing::new(self.encode()), HERITAGE.as_bytes())
    }
}

/// The keys of bearer tokens.
pub struct TokenKeys {
    pub current: Zeroizing<[u8; 32]>,
    /// From before a rotation, each with the time until which its tokens are honoured.
    pub former: Zeroizing<Vec<([u8; 32], u64)>>,
}

/// The keys of a database at one revision.
pub struct Keys {
    pub revision: u64,
    pub current: Secret,
    pub cipher: Cipher,
    /// Only while a rotation is unfinished.
    pub former: Option<Cipher>,
    pub heritage: Heritage,
}

impl Keys {
    pub fn load(db: &dyn Backend, file: &KeyFile) -> Result<Self, Error> {
        // A rotation may end between the look at the database and the look at the file.
        Self::load_once(db, file).or_else(|_| Self::load_once(db, file))
    }

    fn load_once(db: &dyn Backend, file: &KeyFile) -> Result<Self, Error> {
        let (meta, keys) = (db.read_meta()?, file.read()?);
        let find = |check: [u8; 32]| {
            keys.iter().find(|key| key.check() == check).ok_or_else(|| {
                let why = format!("it is not the key of this database, which needs {}", id(&check));
                Error::file(&file.path, why)
            })
        };
        let check = meta.get(KEY_CHECK)?.ok_or_else(|| damaged(db.name(), "it has no key"))?;
        let former = meta.get::<Option<[u8; 32]>>(FORMER_CHECK)?.flatten().map(find).transpose()?;
        let (current, former) = (find(check)?.clone(), former.map(Secret::cipher));
        let cipher = current.cipher();
        let heritage = match meta.get::<Vec<u8>>(HERITAGE)? {
            None => Heritage { lasting: *derive(&current.0, "lasting"), tokens: Vec::new() },
            Some(sealed) => (cipher.open(&sealed, HERITAGE.as_bytes()))
                .and_then(|plain| Heritage::decode_all(&mut plain.as_slice()).ok())
                .ok_or_else(|| damaged(db.name(), "the keys in it do not decrypt"))?,
        };
        Ok(Self { revision: meta.get(REVISION)?.unwrap_or(0), current, cipher, former, heritage })
    }

    pub fn open(&self, sealed: &[u8], aad: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        self.cipher.open(sealed, aad).or_else(|| self.former.as_ref()?.open(sealed, aad))
    }

    pub fn lasting_key(&self, purpose: &str) -> Zeroizing<[u8; 32]> {
        derive(&self.heritage.lasting, purpose)
    }

    pub fn tokens(&self) -> TokenKeys {
        let former = self.heritage.tokens.clone().into();
        TokenKeys { current: derive(&self.current.0, "tokens"), former }
    }
}
