//! Rows straight from a node.

use crate::{Error, Row};
use agentkeys_client::{Chain, Error as ChainError, parse_hex32};
use futures::{Stream, StreamExt, stream};

/// How many blocks are fetched at once.
const CONCURRENCY: usize = 16;

/// One block's events, as rows.
#[derive(Clone, Debug)]
pub struct BlockRows {
    /// The block's number.
    pub number: u64,
    /// Its hash.
    pub hash: [u8; 32],
    /// Its time in Unix milliseconds. Zero if it has no rows.
    pub time: u64,
    /// Its rows, in order.
    pub rows: Vec<Row>,
}

async fn fetch(chain: Chain, number: u64) -> Result<BlockRows, Error> {
    let block = chain.block(number).await?;
    let events = block.events().await?;
    let time = if events.is_empty() { 0 } else { block.time().await? };
    let rows =
        events.into_iter().filter_map(|(index, event)| Row::of_event(number, time, index, event));
    Ok(BlockRows { number, hash: block.hash(), time, rows: rows.collect() })
}

/// The blocks with these numbers, in the order given.
pub(crate) fn blocks<N>(chain: Chain, numbers: N) -> impl Stream<Item = Result<BlockRows, Error>>
where
    N: Iterator<Item = u64>,
{
    stream::iter(numbers).map(move |number| fetch(chain.clone(), number)).buffered(CONCURRENCY)
}

/// A block's hash, which even a pruned node knows.
pub(crate) async fn hash_of(chain: &Chain, number: u64) -> Result<Option<[u8; 32]>, Error> {
    let hash: Option<String> = chain.request("chain_getBlockHash", &[number.into()]).await?;
    Ok(hash.as_deref().map(parse_hex32).transpose()?)
}

/// A block's time, or nothing if its state is pruned.
pub(crate) async fn time_of(chain: &Chain, number: u64) -> Result<Option<u64>, Error> {
    match async { chain.block(number).await?.time().await }.await {
        Ok(time) => Ok(Some(time)),
        Err(ChainError::Pruned) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// The first block from `first` to `last` that is kept and no older than `time`; else `last + 1`.
pub(crate) async fn first_since(
    chain: &Chain,
    first: u64,
    last: u64,
    time: u64,
) -> Result<u64, Error> {
    let (mut low, mut high) = (first, last + 1);
    while low < high {
        let middle = low + (high - low) / 2;
        match time_of(chain, middle).await? {
            Some(found) if found >= time => high = middle,
            _ => low = middle + 1,
        }
    }
    Ok(low)
}
