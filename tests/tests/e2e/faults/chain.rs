//! Faults of the chain and the auditor, which both workers meet.

use super::{Common, plan::Family};
use agentkeys_client::{Call, Chain, blake2_256, hex32};
use agentkeys_tests::{Auditor, Node, Signal, account, block_secs, eventually, key};
use rand::{Rng, rngs::StdRng};
use serde_json::{Value, json};
use std::{process::Command, time::Duration};
use tokio::time::sleep;

const SLOW_BLOCK_SECS: &str = "6";
const SLOW_BLOCKS: u64 = 4;
/// What is left in the pot, which is paying all the while: a few seconds' fees.
const DREGS: u128 = 20_000_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    HangNode,
    /// The node makes blocks at a parachain's pace for a while, and the other faults go on.
    SlowBlocks,
    DropTransaction,
    EmptyPaymaster,
    KillAuditor,
}

impl Family for Fault {
    const SHARES: &[(Self, usize)] = &[
        (Self::KillNode, 3),
        (Self::HangNode, 4),
        (Self::SlowBlocks, 1),
        (Self::DropTransaction, 11),
        (Self::EmptyPaymaster, 3),
        (Self::KillAuditor, 8),
    ];
}

pub struct Outside<'a> {
    pub node: &'a mut Node,
    pub auditor: Auditor,
    pub common: &'a Common<'a>,
}

/// Waits until so many more blocks have been made.
pub async fn blocks_pass(node_url: &str, count: u64) {
    let (mut chain, mut first) = (None::<Chain>, None);
    for passed in 1..=count {
        eventually("a block", async || {
            if chain.is_none() {
                chain = Chain::connect(node_url).await.ok();
            }
            let Ok(best) = chain.as_ref()?.best().await else { return chain.take().and(None) };
            (best.number() >= *first.get_or_insert(best.number()) + passed).then_some(())
        })
        .await;
    }
}

async fn finality_resumes(chain: &Chain) {
    let best = chain.best().await.unwrap().number();
    let is_past = async || chain.finalized().await.ok().filter(|block| block.number() > best);
    eventually("finality to resume", is_past).await;
}

async fn drop_transaction(chain: &Chain) {
    eventually("a transaction to remove", async || {
        let pending: Vec<String> = chain.request("author_pendingExtrinsics", &[]).await.ok()?;
        let hash = hex32(&blake2_256(&hex::decode(&pending.first()?[2..]).ok()?));
        let which = [json!([{ "hash": hash }])];
        chain.request::<Vec<Value>>("author_removeExtrinsic", &which).await.ok()?.pop()
    })
    .await;
}

async fn empty_paymaster(chain: &Chain) {
    let funds = async || {
        let best = chain.best().await.unwrap();
        best.balance(account("//One")).await.unwrap()
            + best.balance(account("//Two")).await.unwrap()
    };
    let amount = eventually("a withdrawal that the pot can still make", async || {
        let pot = chain.best().await.ok()?.paymaster().await.ok()?.balance;
        let (to, amount) = (account("//Eve"), pot - DREGS);
        let withdrawal = Call::WithdrawFromPaymaster { to, amount };
        chain.submit(&key("//Alice"), &withdrawal).await.ok().map(|_| amount)
    })
    .await;
    let before = funds().await;
    eventually("a worker to pay", async || (funds().await < before).then_some(())).await;
    chain.submit(&key("//Eve"), &Call::FundPaymaster { amount }).await.unwrap();
}

impl Outside<'_> {
    async fn restart_node(&mut self, signal: Signal) {
        self.node.process.stop(signal).await;
        self.node.restart();
    }

    async fn slow_blocks(&mut self) {
        let mut slow = Command::new(self.node.command.get_program());
        slow.args(self.node.command.get_args());
        if block_secs().is_none() {
            slow.args(["--block-time", SLOW_BLOCK_SECS]);
        }
        let usual = std::mem::replace(&mut self.node.command, slow);
        self.restart_node(Signal::TERM).await;
        blocks_pass(&self.node.url, SLOW_BLOCKS).await;
        self.node.command = usual;
        self.restart_node(Signal::TERM).await;
    }

    pub async fn inject(&mut self, fault: Fault, random: &mut StdRng) {
        let stops_node = matches!(fault, Fault::KillNode | Fault::HangNode | Fault::SlowBlocks);
        let _outage = if stops_node { Some(self.common.node_is_up.write().await) } else { None };
        match fault {
            Fault::KillNode => self.restart_node(Signal::KILL).await,
            Fault::HangNode => {
                self.node.process.signal(Signal::STOP);
                sleep(Duration::from_secs(random.gen_range(2..20))).await;
                self.node.process.signal(Signal::CONT);
            }
            Fault::SlowBlocks => self.slow_blocks().await,
            Fault::DropTransaction => drop_transaction(&self.node.chain().await).await,
            Fault::EmptyPaymaster => empty_paymaster(&self.node.chain().await).await,
            Fault::KillAuditor => {
                self.auditor.process.stop(Signal::KILL).await;
                self.auditor = Auditor::start(self.common.cli, &[&self.node.url]);
                self.auditor.reaches(1).await;
            }
        }
        if stops_node {
            finality_resumes(&self.node.chain().await).await;
        }
    }
}
