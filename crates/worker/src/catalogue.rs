//! What a master has imported: the variables that its credentials came from, and its bundles.
//!
//! A bundle is a name for many variables. It takes one place in a session's scope and one read,
//! and refers to credentials, so that a secret is replaced or deleted in one place.
//!
//! The catalogue is one more row in the vault, and so is sealed, counted and backed up as the rest.

use crate::Error;
use crate::store::{Entry, Full, Vault};
use agentkeys_client::Account;
use agentkeys_client::api::{Binding, MAX_BUNDLE_BYTES, Members, copy_name};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, sync::Arc};
use zeroize::Zeroizing;

/// No credential and no scope may have a control character in a name.
const ROW: &str = "\u{1}catalogue";
const VERSION: u32 = 1;
pub const MAX_BYTES: usize = 128 << 10;

/// A change reads the row and writes it back.
pub static CHANGING: Mutex<()> = Mutex::new(());

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalogue {
    version: u32,
    /// By service.
    pub variables: BTreeMap<String, Vec<String>>,
    pub bundles: BTreeMap<String, Members>,
}

fn holds(members: &Members, service: &str) -> bool {
    members.values().flatten().any(|member| member == service)
}

impl Catalogue {
    pub fn load(vault: &Vault, master: Account) -> Result<Self, Error> {
        let Some(row) = vault.get(master, ROW)? else { return Ok(Self::default()) };
        let known = serde_json::from_slice(&row).ok().filter(|row: &Self| row.version == VERSION);
        known.ok_or_else(|| Error::Database("a catalogue is from a later worker; upgrade".into()))
    }

    /// Takes a service out of each bundle for which `leaves` is true.
    fn drop_member(&mut self, service: &str, leaves: impl Fn(&str) -> bool) {
        self.bundles.retain(|name, members| {
            members.retain(|_, member| member.as_deref() != Some(service) || !leaves(name));
            members.values().any(Option::is_some)
        });
    }
}

/// The names of a master's credentials.
pub fn services(vault: &Vault, master: Account) -> Result<Vec<String>, Error> {
    Ok(vault
        .services(master)?
        .into_iter()
        .filter(|name| !name.starts_with(char::is_control))
        .collect())
}

/// A credential's secret, or a bundle's values as a JSON object. That leaves out a variable whose
/// secret is missing or is not text.
pub fn read(vault: &Vault, master: Account, name: &str) -> Result<Option<Arc<Entry>>, Error> {
    if let Some(entry) = vault.entry(master, name)? {
        return Ok(Some(entry));
    }
    let Some(members) = Catalogue::load(vault, master)?.bundles.remove(name) else {
        return Ok(None);
    };
    let (mut values, mut bytes) = (BTreeMap::new(), 0);
    for (variable, service) in members {
        let secret = match service {
            Some(service) => vault.get(master, &service)?,
            None => Some(Zeroizing::default()),
        };
        let Some(secret) = secret else { continue };
        bytes += secret.len();
        if bytes > MAX_BUNDLE_BYTES {
            return Err(Error::Database("a bundle's values have grown past their limit".into()));
        }
        if let Ok(text) = str::from_utf8(&secret) {
            values.insert(variable, Zeroizing::new(text.to_owned()));
        }
    }
    let json = serde_json::to_vec(&values).map_err(|error| Error::Database(error.into()))?;
    Ok(Some(Arc::new(Entry::new(json.into(), None))))
}

/// Why a change was not made.
pub enum Unfit {
    Full(Full),
    CatalogueFull,
    PricesFull,
    /// A credential and a bundle cannot share a name.
    NameTaken,
    Failed(Error),
}

impl From<Error> for Unfit {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// One master's part of the vault, for changing it.
pub struct Shelf<'a> {
    pub vault: &'a Vault,
    pub master: Account,
    pub trusted: bool,
}

impl Shelf<'_> {
    pub fn put(&self, service: &str, entry: (&[u8], Option<&Binding>)) -> Result<(), Unfit> {
        self.vault.put_entry(self.master, service, entry, self.trusted)?.map_err(Unfit::Full)
    }

    fn change<T>(&self, edit: impl FnOnce(&mut Catalogue) -> Result<T, Unfit>) -> Result<T, Unfit> {
        let before = Catalogue::load(self.vault, self.master)?;
        let mut after = before.clone();
        let outcome = edit(&mut after)?;
        if after == before {
            return Ok(outcome);
        }
        if after.variables.is_empty() && after.bundles.is_empty() {
            self.vault.delete(self.master, ROW)?;
            return Ok(outcome);
        }
        let row = serde_json::json!(Catalogue { version: VERSION, ..after }).to_string();
        if row.len() > MAX_BYTES {
            return Err(Unfit::CatalogueFull);
        }
        self.put(ROW, (row.as_bytes(), None)).map(|()| outcome)
    }

    /// Gives each bundle but `importer` a copy of a secret that is about to change. Otherwise the
    /// import of `prod.env` would hand its secrets to the agents of `dev.env`.
    fn keep_apart(
        &self,
        catalogue: &mut Catalogue,
        (service, secret): (&str, &[u8]),
        importer: &str,
    ) -> Result<(), Unfit> {
        let others = catalogue.bundles.iter().filter(|(name, _)| *name != importer);
        let others = others.filter(|(_, members)| holds(members, service));
        let others = Vec::from_iter(others.map(|(name, _)| name.clone()));
        if others.is_empty() {
            return Ok(());
        }
        let Some(old) = self.vault.entry(self.master, service)? else {
            catalogue.drop_member(service, |bundle| bundle != importer);
            return Ok(());
        };
        if *old.secret == secret {
            return Ok(());
        }
        for bundle in others {
            let taken = self.vault.services(self.master)?;
            let copy = copy_name(&bundle, service, |name| {
                taken.contains(name) || catalogue.bundles.contains_key(name)
            });
            self.put(&copy, (&old.secret, old.binding.as_ref()))?;
            let members =
                catalogue.bundles.get_mut(&bundle).into_iter().flat_map(|all| all.values_mut());
            members
                .flatten()
                .filter(|member| *member == service)
                .for_each(|member| member.clone_from(&copy));
        }
        Ok(())
    }

    /// Stores a secret. It may be imported from `variables`, for the bundle `importer`.
    pub fn store(
        &self,
        service: &str,
        entry: (&[u8], Option<&Binding>),
        variables: Vec<String>,
        importer: Option<&str>,
    ) -> Result<(), Unfit> {
        let _alone = CHANGING.lock();
        // Each step leaves a state that is right by itself, in case the next one fails.
        self.change(|catalogue| match importer {
            _ if catalogue.bundles.contains_key(service) => Err(Unfit::NameTaken),
            Some(importer) => self.keep_apart(catalogue, (service, entry.0), importer),
            None => Ok(()),
        })?;
        self.put(service, entry)?;
        if variables.is_empty() {
            return Ok(());
        }
        self.change(|catalogue| {
            catalogue.variables.insert(service.into(), variables);
            Ok(())
        })
    }

    /// Makes or replaces a bundle. Its members need not be stored yet.
    pub fn bundle(&self, name: &str, members: Members) -> Result<(), Unfit> {
        let _alone = CHANGING.lock();
        if self.vault.services(self.master)?.iter().any(|service| service == name) {
            return Err(Unfit::NameTaken);
        }
        self.change(|catalogue| {
            catalogue.bundles.insert(name.into(), members);
            Ok(())
        })
    }

    /// Deletes a credential, or a bundle without its members. Returns whether there was one.
    pub fn delete(&self, name: &str) -> Result<bool, Unfit> {
        let _alone = CHANGING.lock();
        // First, so that a catalogue that does not open keeps no secret from being deleted.
        let was_stored =
            !name.starts_with(char::is_control) && self.vault.delete(self.master, name)?;
        self.change(|catalogue| {
            let was_bundle = catalogue.bundles.remove(name).is_some();
            catalogue.variables.remove(name);
            catalogue.drop_member(name, |_| true);
            Ok(was_stored || was_bundle)
        })
    }
}
