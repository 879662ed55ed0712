//! A harness that runs the real binaries on a real node, on loopback.
//!
//! It finds them beside the running test, so build the workspace first, as `make test` does.

mod cli;
mod dev;
mod load;
mod net;
mod process;

pub use cli::{Cli, Outcome};
pub use dev::Dev;
pub use load::{Answer, Caller, Tally};
pub use net::{Net, Node, Worker};
pub use process::{Process, binary, eventually, free_port};
pub use rustix::process::Signal;

use agentkeys_client::{Account, Block, Chain, Event, Key, Scheme};

/// A development key, such as `//Alice`.
pub fn key(uri: &str) -> Key {
    Key::from_uri(uri, Scheme::Sr25519).expect("a development URI")
}

/// A development key's account.
pub fn account(uri: &str) -> Account {
    key(uri).account()
}

/// Every event of the pallets up to a block, each with its block's number.
pub async fn history(chain: &Chain, until: &Block) -> Vec<(u64, Event)> {
    let mut all = Vec::new();
    for number in 1..=until.number() {
        let events =
            chain.block(number).await.expect("an archive node").events().await.expect("events");
        all.extend(events.into_iter().map(|(_, event)| (number, event)));
    }
    all
}
