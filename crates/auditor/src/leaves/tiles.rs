//! Entries out of tiles, which count only once they lead to a root on chain.

use super::LogId;
use crate::Row;
use agentkeys_client::tiles::{self, MAX_BYTES, Tile, WIDTH};
use agentkeys_client::{WorkerClient, http::cause, http_client, parse_hex32, sha2_256};
use agentkeys_limits::tree::{self, Hash};
use agentkeys_limits::{MAX_ENTRY_BYTES, Witness};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{ops::Range, time::Duration};

const TIMEOUT: Duration = Duration::from_secs(20);
const CONCURRENCY: usize = 16;

/// A tile's level and index.
type Name = (Option<u8>, u64);

/// Why some leaves could not be read.
#[derive(Clone, Debug)]
pub(crate) struct Lack {
    /// Whether the server said that it does not have them.
    pub is_gone: bool,
    pub cause: String,
}

impl Lack {
    pub fn new(cause: impl ToString) -> Self {
        Self { is_gone: false, cause: cause.to_string() }
    }
}

/// Consecutive entries that the chain vouches for.
pub(crate) struct Run {
    pub first: u64,
    pub entries: Vec<Vec<u8>>,
    pub hashes: Vec<Hash>,
    /// What leads from them to the root.
    pub proof: Vec<Hash>,
}

/// What a worker has shown on chain, with the size and the root that it is under.
pub(crate) type Answer = (Run, (u64, Hash));

impl Run {
    /// What a `demand_answered` row has, if it is about this log.
    pub fn of_answer(row: &Row, log: LogId) -> Option<Answer> {
        ((row.get("worker")?, row.get("epoch")?) == log).then_some(())?;
        let bytes = |name| hex::decode(row.text(name)?.strip_prefix("0x")?).ok();
        let entries = tiles::entries(&bytes("entries")?)?.into_iter().map(Into::into).collect();
        let run = Self::new(row.get("first")?, entries, bytes("proof")?.as_chunks().0.into());
        Some((run, (row.get("size")?, parse_hex32(row.text("root")?).ok()?)))
    }

    pub fn new(first: u64, entries: Vec<Vec<u8>>, proof: Vec<Hash>) -> Self {
        let hashes = entries.iter().map(|entry| tree::leaf_hash(entry, sha2_256)).collect();
        Self { first, entries, hashes, proof }
    }

    pub fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub fn entry(&self, place: u64) -> Option<&[u8]> {
        Some(self.entries.get(usize::try_from(place.checked_sub(self.first)?).ok()?)?)
    }

    /// One leaf's audit path, if the proof leads to this size and root.
    pub fn path(&self, (size, root): (u64, Hash), place: u64) -> Option<Vec<Hash>> {
        tree::path_within((size, &root), (self.first, &self.hashes), &self.proof, place, sha2_256)
    }

    /// One entry as the chain takes it. One that is too long can only be demanded, which freezes its log.
    pub fn witness(&self, under: (u64, Hash), place: u64) -> Option<Witness> {
        let entry = self.entry(place).filter(|entry| entry.len() <= MAX_ENTRY_BYTES)?.to_vec();
        Some(Witness::Logged { place, entry, size: under.0, path: self.path(under, place)? })
    }

    /// By level, the peaks of the tree before it: those hashes of its proof for `size` that lie to
    /// its left.
    pub fn peaks(&self, size: u64) -> HashMap<u32, Hash> {
        // A proof made of marks shows where each of them stands in the real one.
        let mark = |level: u32, index: u64| {
            Ok::<_, ()>(
                [if (index + 1) << level <= self.first { level as u8 } else { u8::MAX }; 32],
            )
        };
        let marks = tree::prove_range(size, self.first..self.end(), mark, |_| [u8::MAX; 32]);
        let all = marks.unwrap_or_default().into_iter().zip(&self.proof);
        all.map(|(mark, hash)| (mark[0].into(), *hash)).collect()
    }
}

struct Server {
    http: Mutex<reqwest::Client>,
    url: String,
    /// It is asked last, so that each tile does not wait for it again.
    has_failed: AtomicBool,
}

impl Server {
    async fn get(&self, tile: Tile) -> Result<Vec<u8>, Lack> {
        let url = &self.url;
        let broke = |error| {
            self.has_failed.store(true, Relaxed);
            Lack::new(format!("{url} does not answer: {}", cause(error)))
        };
        let mut detour = None;
        let mut response = loop {
            let request = self.http.lock().get(format!("{url}/{tile}")).timeout(TIMEOUT);
            let response = request.send().await.map_err(broke)?;
            // A standby may be behind the same name.
            if response.status() == 503 && detour.is_none() {
                detour = WorkerClient::new(url).ok().map(|worker| worker.detour());
            }
            let Some(detour) = &mut detour else { break response };
            match detour.after(response.headers()).await.as_deref() {
                None => break response,
                Some([]) => {}
                Some(addresses) => {
                    *self.http.lock() = detour.client(addresses).map_err(Lack::new)?
                }
            }
        };
        let status = response.status().as_u16();
        if status != 200 {
            let cause = format!("{url}/{tile} answers {status}");
            return Err(Lack { is_gone: matches!(status, 404 | 410), cause });
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(broke)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_BYTES {
                return Err(Lack::new(format!("{url}/{tile} is longer than any tile")));
            }
        }
        Ok(body)
    }
}

/// Where one log is served: by an auditor's mirror, by its worker, or by both.
#[derive(Clone)]
pub(crate) struct Tiles(Vec<Arc<Server>>);

/// The first of the servers that has a tile, or what the last one said.
async fn fetch(mut servers: Vec<Arc<Server>>, tile: Tile) -> Result<(Name, Vec<u8>), Lack> {
    servers.sort_by_key(|server| server.has_failed.load(Relaxed));
    let mut lack = Lack::new("its worker has no URL in the registry");
    for server in servers {
        match server.get(tile).await {
            Ok(body) => return Ok(((tile.level, tile.index), body)),
            Err(why) => lack = why,
        }
    }
    Err(lack)
}

/// The tiles that hold these leaves and their proof.
fn needed(size: u64, places: &Range<u64>) -> Vec<Tile> {
    let entries = (places.start / WIDTH..places.end.div_ceil(WIDTH)).map(|index| (None, index));
    let mut names: BTreeSet<Name> = entries.collect();
    let note = |level: u32, index: u64| {
        names.insert((Some((level / 8) as u8), (index << (level % 8)) / WIDTH));
        Ok::<_, ()>([0; 32])
    };
    let _ = tree::prove_range(size, places.clone(), note, |_| [0; 32]);
    names.into_iter().filter_map(|(level, index)| Tile::at(level, index, size)).collect()
}

fn check(files: &HashMap<Name, Vec<u8>>, under: (u64, Hash), places: Range<u64>) -> Option<Run> {
    let mut entries = Vec::new();
    for index in places.start / WIDTH..places.end.div_ceil(WIDTH) {
        let all = (index * WIDTH..).zip(tiles::entries(files.get(&(None, index))?)?);
        let wanted = all.take(WIDTH as usize).filter(|(place, _)| places.contains(place));
        entries.extend(wanted.map(|(_, entry)| entry.to_vec()));
    }
    let hashes =
        |level, index| files.get(&(Some(level), index)).map(|it| it.as_chunks().0).ok_or(());
    let node = |level, index| tiles::node((level, index), hashes)?.ok_or(());
    let proof = tree::prove_range(under.0, places.clone(), node, sha2_256).ok()?;
    let run = Run::new(places.start, entries, proof);
    (run.end() == places.end && run.path(under, run.first).is_some()).then_some(run)
}

impl Tiles {
    /// The URLs are an auditor's and the worker's. One that is no URL is passed over.
    pub fn new((worker, epoch): LogId, auditor: Option<&str>, url: Option<&str>) -> Self {
        let mirror = auditor.map(|url| format!("{url}/api/logs/{worker}/{epoch}"));
        let own = url.map(|url| format!("{}/v1/log/{epoch}", url.trim_end_matches('/')));
        let server = |url: String| {
            Some(Arc::new(Server {
                http: http_client(&url).ok()?.into(),
                url,
                has_failed: false.into(),
            }))
        };
        Self(mirror.into_iter().chain(own).filter_map(server).collect())
    }

    /// The entries at `places` of the tree with this size and root.
    pub async fn read(&self, under: (u64, Hash), places: Range<u64>) -> Result<Run, Lack> {
        let mut servers = self.0.clone();
        // Either may be the one that lies.
        for _ in 0..servers.len().max(1) {
            let order = servers.clone();
            let tiles = stream::iter(needed(under.0, &places));
            let files = tiles.map(move |tile| fetch(order.clone(), tile));
            let files = files.buffer_unordered(CONCURRENCY).try_collect().await?;
            let places = places.clone();
            let checked = tokio::task::spawn_blocking(move || check(&files, under, places));
            if let Some(run) = checked.await.map_err(Lack::new)? {
                return Ok(run);
            }
            servers.reverse();
        }
        Err(Lack::new("its tiles do not lead to the root on chain"))
    }

    /// The same for all of the tile that has `place`.
    pub async fn around(&self, under: (u64, Hash), place: u64) -> Result<Run, Lack> {
        let first = place / WIDTH * WIDTH;
        self.read(under, first..under.0.min(first + WIDTH)).await
    }
}
