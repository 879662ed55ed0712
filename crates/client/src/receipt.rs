//! A worker's signed word that it made a record.
//!
//! A worker signs once for all the records of one commit: the root of a Merkle tree over them. A
//! receipt has one record, and the path from it to that root.

use crate::account::{parse_hex, parse_hex32};
use crate::{Account, Error, Key, blake2_256, hex32};
use agentkeys_limits::{AuditId, Record};
use codec::{DecodeAll, Encode};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

const VERSION: u32 = 1;
/// The most steps in a path, which is enough for four billion records in one commit.
const MAX_PATH: usize = 32;

/// A worker's signed word that it made a record. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Receipt {
    /// The format: 1.
    pub version: u32,
    /// The worker's address, its epoch and the record's number.
    pub audit_id: String,
    /// The chain's genesis hash, in hex.
    pub genesis: String,
    /// A finalized block from before the record, in which `key` is the worker's registered key.
    pub block: u64,
    /// The key that signed, in hex.
    pub key: String,
    /// The record in SCALE, in hex.
    pub record: String,
    /// The hashes that lead from the record to the signed root, in hex.
    pub path: Vec<String>,
    /// 64 bytes in hex, sr25519 or ed25519.
    pub signature: String,
}

/// What a receipt says. It binds the worker only if the chain has this `genesis`, and had `key` as
/// the worker's in `block`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statement {
    /// The chain.
    pub genesis: [u8; 32],
    /// The record's name.
    pub audit_id: AuditId<Account>,
    /// See [`Receipt::block`].
    pub block: u64,
    /// The key that signed.
    pub key: Account,
    /// The record.
    pub record: Record<Account>,
}

/// One record that is to get a receipt.
#[doc(hidden)]
#[derive(Clone, Debug, Encode)]
pub struct Leaf {
    pub block: u64,
    pub epoch: u32,
    pub seq: u64,
    pub record: Record<Account>,
}

impl Leaf {
    fn hash(&self) -> [u8; 32] {
        blake2_256(&(0u8, self).encode())
    }
}

/// The lower hash goes first, so a path need not say on which side each step is.
fn parent(one: &[u8; 32], other: &[u8; 32]) -> [u8; 32] {
    (1u8, one.min(other), one.max(other)).using_encoded(blake2_256)
}

fn message(genesis: &[u8; 32], worker: Account, root: &[u8; 32]) -> String {
    let parts = [genesis, &worker.0, root].map(hex32);
    format!("<Bytes>agentkeys-receipt-v{VERSION}|{}</Bytes>", parts.join("|"))
}

/// Records under one signature.
#[doc(hidden)]
pub struct Signed {
    leaves: Vec<Leaf>,
    /// Every level of the tree below its root, in hex. An odd one out moves up as it is.
    levels: Vec<Vec<String>>,
    genesis: String,
    key: String,
    signature: String,
}

impl Signed {
    pub fn new(genesis: &[u8; 32], worker: Account, key: &Key, leaves: Vec<Leaf>) -> Self {
        let (mut level, mut levels) = (Vec::from_iter(leaves.iter().map(Leaf::hash)), Vec::new());
        while level.len() > 1 {
            levels.push(level.iter().map(hex32).collect());
            let up = |pair: &[[u8; 32]]| pair.get(1).map_or(pair[0], |next| parent(&pair[0], next));
            level = level.chunks(2).map(up).collect();
        }
        let root = level.first().copied().unwrap_or_default();
        let signature = key.sign_bytes(message(genesis, worker, &root).as_bytes());
        let signature = format!("0x{}", hex::encode(signature));
        Self { leaves, levels, genesis: hex32(genesis), key: hex32(&key.account().0), signature }
    }

    /// The receipt of the leaf at `index`. `address` is the worker's, as its chain writes it.
    pub fn receipt(&self, index: usize, address: &str) -> Option<Receipt> {
        let Leaf { block, epoch, seq, record } = self.leaves.get(index)?;
        let beside =
            |(depth, level): (usize, &Vec<String>)| level.get((index >> depth) ^ 1).cloned();
        Some(Receipt {
            version: VERSION,
            audit_id: crate::audit_id(&AuditId { worker: address, epoch: *epoch, seq: *seq }),
            genesis: self.genesis.clone(),
            block: *block,
            key: self.key.clone(),
            record: format!("0x{}", hex::encode(record.encode())),
            path: self.levels.iter().enumerate().filter_map(beside).collect(),
            signature: self.signature.clone(),
        })
    }
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the receipt is not valid: {why}"))
}

fn parse_audit_id(text: &str) -> Option<AuditId<Account>> {
    let (rest, seq) = text.trim().rsplit_once('-')?;
    let (worker, epoch) = rest.rsplit_once('-')?;
    Some(AuditId {
        worker: worker.parse().ok()?,
        epoch: epoch.parse().ok()?,
        seq: seq.parse().ok()?,
    })
}

fn parse_record(text: &str) -> Option<Record<Account>> {
    let text = text.trim();
    let digits = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    Record::decode_all(&mut &hex::decode(digits).ok()?[..]).ok()
}

impl Receipt {
    /// What the receipt says, if its own `key` signed all of it.
    pub fn open(&self) -> Result<Statement, Error> {
        if self.version != VERSION {
            let version = self.version;
            return Err(invalid(format_args!(
                "it has format {version}, and this version reads {VERSION}"
            )));
        }
        if self.path.len() > MAX_PATH {
            return Err(invalid(format_args!("its path has more than {MAX_PATH} steps")));
        }
        let malformed = |field: &str| invalid(format_args!("its {field} is malformed"));
        let hash = |field: &str, text: &str| parse_hex32(text).map_err(|_| malformed(field));
        let audit_id = parse_audit_id(&self.audit_id).ok_or_else(|| malformed("audit_id"))?;
        let record = parse_record(&self.record).ok_or_else(|| malformed("record"))?;
        let signature = parse_hex(&self.signature).ok_or_else(|| malformed("signature"))?;
        let (genesis, key) = (hash("genesis", &self.genesis)?, Account(hash("key", &self.key)?));

        let leaf = Leaf { block: self.block, epoch: audit_id.epoch, seq: audit_id.seq, record };
        let climb = |below, step: &String| Ok(parent(&below, &hash("path", step)?));
        let root: Result<_, Error> = self.path.iter().try_fold(leaf.hash(), climb);
        if !key.has_signed(message(&genesis, audit_id.worker, &root?).as_bytes(), signature) {
            return Err(invalid("its signature does not match what it says"));
        }
        Ok(Statement { genesis, audit_id, block: self.block, key, record: leaf.record })
    }

    /// What the receipt says, if `worker` signed it for the chain `genesis` with `key`. All three
    /// must come from the chain, not from the worker.
    pub fn check(
        &self,
        genesis: &[u8; 32],
        worker: Account,
        key: Account,
    ) -> Result<Statement, Error> {
        match self.open()? {
            said if said.genesis != *genesis => Err(invalid("it is for another chain")),
            said if said.audit_id.worker != worker => Err(invalid("it is another worker's")),
            said if said.key != key => Err(invalid("the worker's registered key did not sign it")),
            said => Ok(said),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scheme;
    use agentkeys_limits::{Action, PolicyVersion, Subject};

    const GENESIS: [u8; 32] = [7; 32];
    const WORKER: Account = Account([9; 32]);

    fn leaf(seq: u64) -> Leaf {
        let record = Record {
            subject: Subject::Session([1; 32]),
            service: Some(0),
            timestamp: 1_000 + seq,
            count: 1,
            policy: PolicyVersion::default(),
            action: Action::Read { bypassed: false },
        };
        Leaf { block: 5, epoch: 2, seq, record }
    }

    fn receipts(key: &Key, count: u64) -> Vec<Receipt> {
        let signed = Signed::new(&GENESIS, WORKER, key, (0..count).map(leaf).collect());
        (0..).map_while(|index| signed.receipt(index, &WORKER.to_string())).collect()
    }

    #[test]
    fn every_record_of_a_tree_of_any_shape_has_a_receipt_under_one_signature() {
        for (count, scheme) in (1..=9).zip([Scheme::Sr25519, Scheme::Ed25519].into_iter().cycle()) {
            let key = Key::from_uri("//Alice", scheme).unwrap();
            let all = receipts(&key, count);
            assert_eq!(all.len() as u64, count);
            for (seq, receipt) in (0..).zip(&all) {
                let said = receipt.check(&GENESIS, WORKER, key.account()).unwrap();
                assert_eq!((said.audit_id.seq, said.record), (seq, leaf(seq).record));
                assert_eq!(receipt.signature, all[0].signature);
            }
        }
    }

    #[test]
    fn a_change_to_any_field_breaks_a_receipt() {
        let key = Key::from_uri("//Alice", Scheme::Sr25519).unwrap();
        let all = receipts(&key, 5);
        let (receipt, other) = (serde_json::json!(all[0]), serde_json::json!(all[2]));
        let changes = [
            ("version", 2.into()),
            ("audit_id", other["audit_id"].clone()),
            ("audit_id", format!("{WORKER}-3-0").into()),
            ("audit_id", format!("{}-2-0", key.account()).into()),
            ("genesis", hex32(&[8; 32]).into()),
            ("block", 6.into()),
            ("key", hex32(&WORKER.0).into()),
            ("record", other["record"].clone()),
            ("record", format!("{}00", all[0].record).into()),
            ("path", other["path"].clone()),
            ("path", serde_json::json!([])),
            ("signature", receipts(&key, 4)[0].signature.clone().into()),
        ];
        for (field, value) in changes {
            let mut changed = receipt.clone();
            changed[field] = value;
            assert!(serde_json::from_value::<Receipt>(changed).unwrap().open().is_err(), "{field}");
        }
    }

    #[test]
    fn a_sound_receipt_of_another_chain_worker_or_key_does_not_pass() {
        let key = Key::from_uri("//Alice", Scheme::Sr25519).unwrap();
        let (receipt, key) = (receipts(&key, 1).remove(0), key.account());
        assert!(receipt.check(&[8; 32], WORKER, key).is_err());
        assert!(receipt.check(&GENESIS, key, key).is_err());
        assert!(receipt.check(&GENESIS, WORKER, WORKER).is_err());
    }
}
