//! The workers' Merkle logs, as an auditor would have copied them, against the chain's roots.

use agentkeys_client::limits::tree::{Frontier, leaf_hash};
use agentkeys_client::limits::{Accused, Action, AuditId, FIRST_LEAF, Leaf, Subject, Trail};
use agentkeys_client::tiles::{self, Tile};
use agentkeys_client::{Account, Block, Event, WorkerClient, sha2_256};
use std::collections::{BTreeMap, HashMap, hash_map::Entry};
use std::path::Path;

/// Each worker's and epoch's entries, as tiles have them.
#[derive(Default)]
pub struct Logs(BTreeMap<([u8; 32], u32), Vec<u8>>);

impl Logs {
    /// Copies the latest log out of a stopped worker's folder, which is about to be lost.
    pub fn rescue(&mut self, worker: Account, data: &Path) {
        let db = rusqlite::Connection::open(data.join("worker.db")).unwrap();
        let sql = "SELECT epoch, bytes FROM tiles
            WHERE level = 0 AND epoch = (SELECT max(epoch) FROM tiles) ORDER BY first";
        let mut select = db.prepare(sql).unwrap();
        for piece in select.query_map([], |row| <(u32, Vec<u8>)>::try_from(row)).unwrap() {
            let (epoch, bytes) = piece.unwrap();
            self.0.entry((worker.0, epoch)).or_default().extend(bytes);
        }
    }

    /// Fetches all that `block` has of a worker's latest log.
    pub async fn fetch(&mut self, block: &Block, worker: Account, url: &str) {
        let (log, client) =
            (block.log(worker).await.unwrap().unwrap(), WorkerClient::new(url).unwrap());
        let bundle = self.0.entry((worker.0, log.epoch)).or_default();
        for tile in (0..).map_while(|index| Tile::at(None, index, log.size())) {
            bundle.extend(client.log_file(log.epoch, &tile.to_string()).await.unwrap().unwrap());
        }
    }

    /// The event that each leaf stands for, if the chain has its log's root. Every leaf must be beyond
    /// suspicion by the chain's own dossier.
    pub async fn events(&self, block: &Block) -> Vec<Event> {
        let (mut events, mut dossiers) = (Vec::new(), HashMap::new());
        for (&(worker, epoch), bundle) in &self.0 {
            let (worker, mut edge) = (Account(worker), Frontier::default());
            let log = block.log_of(worker, epoch).await.unwrap().unwrap();
            let (latest, mut trails, mut clock) = (log.latest().unwrap(), HashMap::new(), 0);
            for (place, entry) in (0..latest.size).zip(tiles::entries(bundle).unwrap()) {
                edge.push(leaf_hash(entry, sha2_256), sha2_256, |_, _, _| ());
                let leaf = Leaf::<Account>::of_entry(entry).unwrap();
                let Subject::Session(session_id) = leaf.record.subject else { panic!("{leaf:?}") };
                let dossier = match dossiers.entry(session_id) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(gap) => {
                        gap.insert(block.dossier(session_id).await.unwrap().unwrap())
                    }
                };
                let trail =
                    trails.insert(session_id, Trail::after(place, &leaf)).unwrap_or_default();
                let accused = Accused { leaf: &leaf, place, seen_at: latest.at };
                assert!(
                    dossier.clears(&log, accused, &trail, clock),
                    "{accused:?} after {trail:?}"
                );

                let (audit_id, record) =
                    (AuditId { worker, epoch, seq: FIRST_LEAF + place }, leaf.record);
                let (service, owner, agent) = (Vec::new(), worker, worker);
                let (timestamp, policy) = (record.timestamp, record.policy);
                clock = clock.max(timestamp);
                events.push(match record.action {
                    Action::Read { bypassed } => Event::CredentialRead {
                        session_id,
                        service,
                        timestamp,
                        owner,
                        agent,
                        audit_id,
                        policy,
                        bypassed,
                    },
                    action => Event::UseAudited {
                        session_id,
                        service,
                        timestamp,
                        owner,
                        agent,
                        audit_id,
                        policy,
                        action,
                    },
                });
            }
            assert_eq!(edge.root(sha2_256), latest.root, "the log of {worker} in epoch {epoch}");
        }
        events
    }
}
