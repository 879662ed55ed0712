//! Aura makes the blocks and GRANDPA makes them final.

use crate::pacing::Pacing;
use crate::types::{Backend, Client, Pool};
use agentkeys_runtime::OpaqueBlock as Block;
use sc_consensus_aura::{ImportQueueParams, SlotProportion, StartAuraParams};
use sc_consensus_grandpa as grandpa;
use sc_network::{NotificationService, ProtocolName, service::traits::NetworkService};
use sc_service::{Configuration, Error, KeystoreContainer, TaskManager};
use sc_transaction_pool_api::OffchainTransactionPoolFactory;
use sp_consensus_aura::{
    SlotDuration, inherents::InherentDataProvider as SlotProvider, sr25519::AuthorityPair,
};
use std::{sync::Arc, time::Duration};

/// Blocks between the justifications that are kept for nodes that sync later.
const JUSTIFICATION_PERIOD: u32 = 512;

type Chooser = sc_consensus::LongestChain<Backend, Block>;
type BoxError = Box<dyn std::error::Error + Send + Sync>;

async fn inherents(
    slot: SlotDuration,
) -> Result<(SlotProvider, sp_timestamp::InherentDataProvider), BoxError> {
    let time = sp_timestamp::InherentDataProvider::from_system_time();
    Ok((SlotProvider::from_timestamp_and_slot_duration(*time, slot), time))
}

/// Both engines, wired to the client and not yet running.
pub struct Consensus {
    client: Arc<Client>,
    chooser: Chooser,
    slot: SlotDuration,
    import: grandpa::GrandpaBlockImport<Backend, Block, Client, Chooser>,
    link: grandpa::LinkHalf<Block, Client, Chooser>,
}

/// How the engines reach other nodes.
pub struct Wires {
    pub network: Arc<dyn NetworkService>,
    pub sync: Arc<sc_network_sync::SyncingService<Block>>,
    pub protocol: ProtocolName,
    pub votes: Box<dyn NotificationService>,
}

/// What the engines need of the node's configuration.
pub struct Duties {
    role: sc_service::Role,
    name: String,
    force_authoring: bool,
    block_secs: Option<u32>,
    finality: bool,
    prometheus: Option<sc_service::config::PrometheusConfig>,
}

impl Duties {
    pub fn new(config: &Configuration, block_secs: Option<u32>) -> Self {
        Self {
            role: config.role,
            name: config.network.node_name.clone(),
            force_authoring: config.force_authoring,
            block_secs,
            finality: !config.disable_grandpa,
            prometheus: config.prometheus_config.clone(),
        }
    }
}

impl Consensus {
    pub fn new(client: &Arc<Client>, backend: &Arc<Backend>) -> Result<Self, Error> {
        let chooser = Chooser::new(backend.clone());
        let (import, link) = grandpa::block_import(
            client.clone(),
            JUSTIFICATION_PERIOD,
            client,
            chooser.clone(),
            None,
        )?;
        let slot = sc_consensus_aura::slot_duration(&**client)?;
        Ok(Self { client: client.clone(), chooser, slot, import, link })
    }

    pub fn import_queue(
        &self,
        config: &Configuration,
        tasks: &TaskManager,
    ) -> Result<sc_consensus::DefaultImportQueue<Block>, Error> {
        let slot = self.slot;
        Ok(sc_consensus_aura::import_queue::<AuthorityPair, _, _, _, _, _>(ImportQueueParams {
            client: self.client.clone(),
            block_import: self.import.clone(),
            justification_import: Some(Box::new(self.import.clone())),
            create_inherent_data_providers: move |_, ()| inherents(slot),
            spawner: &tasks.spawn_essential_handle(),
            registry: config.prometheus_registry(),
            check_for_equivocation: Default::default(),
            compatibility_mode: Default::default(),
            telemetry: None,
        })?)
    }

    pub fn warp_sync(&self, backend: Arc<Backend>) -> sc_service::WarpSyncConfig<Block> {
        let authorities = self.link.shared_authority_set().clone();
        let proofs = grandpa::warp_proof::NetworkProvider::new(backend, authorities, Vec::new());
        sc_service::WarpSyncConfig::WithProvider(Arc::new(proofs))
    }

    /// Follows finality, and on a validator also authors and votes.
    pub fn start(
        self,
        duties: Duties,
        tasks: &TaskManager,
        keys: &KeystoreContainer,
        pool: Arc<Pool>,
        wires: Wires,
    ) -> Result<(), Error> {
        let Self { client, chooser, slot, import, link } = self;
        let essential = tasks.spawn_essential_handle();
        let registry = duties.prometheus.as_ref().map(|prometheus| &prometheus.registry);
        let keystore = duties.role.is_authority().then(|| keys.keystore());
        if let Some(keystore) = keystore.clone() {
            let spawner = tasks.spawn_handle();
            let proposer_factory = sc_basic_authorship::ProposerFactory::new(
                spawner,
                client.clone(),
                pool.clone(),
                registry,
                None,
            );
            let pacing = duties.block_secs.map(|secs| Pacing::new(secs, slot));
            let author =
                sc_consensus_aura::start_aura::<AuthorityPair, _, _, _, _, _, _, _, _, _, _>(
                    StartAuraParams {
                        client,
                        keystore,
                        proposer_factory,
                        slot_duration: slot,
                        select_chain: chooser,
                        block_import: import,
                        sync_oracle: wires.sync.clone(),
                        justification_sync_link: wires.sync.clone(),
                        create_inherent_data_providers: move |_, ()| inherents(slot),
                        force_authoring: duties.force_authoring,
                        backoff_authoring_blocks: pacing,
                        block_proposal_slot_portion: SlotProportion::new(0.7),
                        max_block_proposal_slot_portion: None,
                        compatibility_mode: Default::default(),
                        telemetry: None,
                    },
                )?;
            essential.spawn_blocking("aura", Some("block-authoring"), author);
        }
        if !duties.finality {
            return Ok(());
        }
        let voter = grandpa::run_grandpa_voter(grandpa::GrandpaParams {
            config: grandpa::Config {
                // A round takes a few of these, and should fit in a one-second slot.
                gossip_duration: Duration::from_millis(200),
                justification_generation_period: JUSTIFICATION_PERIOD,
                observer_enabled: false,
                local_role: duties.role,
                name: Some(duties.name),
                keystore,
                protocol_name: wires.protocol,
                telemetry: None,
            },
            link,
            network: wires.network,
            sync: Arc::new(wires.sync),
            notification_service: wires.votes,
            voting_rule: grandpa::VotingRulesBuilder::default().build(),
            prometheus_registry: registry.cloned(),
            shared_voter_state: grandpa::SharedVoterState::empty(),
            offchain_tx_pool_factory: OffchainTransactionPoolFactory::new(pool),
            telemetry: None,
        })?;
        essential.spawn_blocking("grandpa", None, voter);
        Ok(())
    }
}
