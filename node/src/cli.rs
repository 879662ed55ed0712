//! The command line.

use crate::service::{self, Parts};
use agentkeys_runtime::OpaqueBlock;
use sc_cli::{CliConfiguration, Result, SubstrateCli};
use sc_network::{Litep2pNetworkBackend, NetworkWorker, config::NetworkBackendType};
use sc_service::{ChainSpec, ChainType, Configuration, TaskManager};

#[derive(clap::Parser)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: sc_cli::RunCmd,
    /// Make a block only every so many seconds, on a development chain.
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    block_time: Option<u32>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Generate, inspect and insert keys.
    #[command(subcommand)]
    Key(sc_cli::KeySubcommand),
    /// Print a chain specification, with a default boot node.
    BuildSpec(sc_cli::BuildSpecCmd),
    /// Print a chain specification.
    ExportChainSpec(sc_cli::ExportChainSpecCmd),
    /// Import one block again, to check it.
    CheckBlock(sc_cli::CheckBlockCmd),
    /// Write blocks to a file.
    ExportBlocks(sc_cli::ExportBlocksCmd),
    /// Write a block's state as a chain specification.
    ExportState(sc_cli::ExportStateCmd),
    /// Read blocks from a file.
    ImportBlocks(sc_cli::ImportBlocksCmd),
    /// Delete the chain's database.
    PurgeChain(sc_cli::PurgeChainCmd),
    /// Undo blocks that are not final.
    Revert(sc_cli::RevertCmd),
    /// Show the database's best and finalized blocks.
    ChainInfo(sc_cli::ChainInfoCmd),
}

impl SubstrateCli for Cli {
    fn impl_name() -> String {
        "AgentKeys node".into()
    }

    fn impl_version() -> String {
        env!("CARGO_PKG_VERSION").into()
    }

    fn description() -> String {
        env!("CARGO_PKG_DESCRIPTION").into()
    }

    fn author() -> String {
        "The AgentKeys project".into()
    }

    fn support_url() -> String {
        "the AgentKeys issue tracker".into()
    }

    fn copyright_start_year() -> i32 {
        2026
    }

    fn load_spec(&self, id: &str) -> std::result::Result<Box<dyn ChainSpec>, String> {
        crate::chains::load(id, self.command.is_none())
    }
}

impl Cli {
    /// Runs a command that needs the chain's database and no network.
    fn offline<F: Future<Output = Result<()>>>(
        &self,
        command: &impl CliConfiguration,
        run: impl FnOnce(Parts, Configuration) -> F,
    ) -> Result<()> {
        self.create_runner(command)?.async_run(|config| {
            let (parts, tasks) = service::open(&config)?;
            Ok::<_, sc_cli::Error>((run(parts, config), tasks))
        })
    }
}

async fn start(config: Configuration, block_secs: Option<u32>) -> Result<TaskManager> {
    // With several validators, the slots that are left could all be one's.
    if block_secs.is_some() && config.chain_spec.chain_type() != ChainType::Development {
        return Err("--block-time is only for a development chain, such as --dev".into());
    }
    Ok(match config.network.network_backend {
        NetworkBackendType::Libp2p => service::start::<NetworkWorker<_, _>>(config, block_secs),
        NetworkBackendType::Litep2p => service::start::<Litep2pNetworkBackend>(config, block_secs),
    }?)
}

pub fn run() -> Result<()> {
    let cli = Cli::from_args();
    let Some(command) = &cli.command else {
        return cli
            .create_runner(&cli.run)?
            .run_node_until_exit(|config| start(config, cli.block_time));
    };
    match command {
        Command::Key(cmd) => cmd.run(&cli),
        Command::BuildSpec(cmd) => {
            cli.create_runner(cmd)?.sync_run(|c| cmd.run(c.chain_spec, c.network))
        }
        Command::ExportChainSpec(cmd) => cmd.run(cli.load_spec(&cmd.chain)?),
        Command::PurgeChain(cmd) => cli.create_runner(cmd)?.sync_run(|c| cmd.run(c.database)),
        Command::ChainInfo(cmd) => cli.create_runner(cmd)?.sync_run(|c| cmd.run::<OpaqueBlock>(&c)),
        Command::CheckBlock(cmd) => cli.offline(cmd, |p, _| cmd.run(p.client, p.import_queue)),
        Command::ImportBlocks(cmd) => cli.offline(cmd, |p, _| cmd.run(p.client, p.import_queue)),
        Command::ExportBlocks(cmd) => cli.offline(cmd, |p, c| cmd.run(p.client, c.database)),
        Command::ExportState(cmd) => cli.offline(cmd, |p, c| cmd.run(p.client, c.chain_spec)),
        Command::Revert(cmd) => cli.offline(cmd, |p, _| {
            let votes = |client, _, blocks| Ok(sc_consensus_grandpa::revert(client, blocks)?);
            cmd.run(p.client, p.backend, Some(Box::new(votes)))
        }),
    }
}
