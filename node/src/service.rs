//! The node's parts: database, transaction pool, network, off-chain workers and RPC.

use crate::consensus::{Consensus, Duties, Wires};
use crate::types::{Backend, Client, Executor, Pool};
use agentkeys_runtime::OpaqueBlock as Block;
use futures::FutureExt;
use pallet_transaction_payment_rpc::{TransactionPayment, TransactionPaymentApiServer};
use sc_client_api::Backend as _;
use sc_consensus_grandpa as grandpa;
use sc_network::{NetworkBackend, config::FullNetworkConfiguration};
use sc_service::{ChainType, Configuration, Error, KeystoreContainer, TaskManager};
use sc_transaction_pool_api::OffchainTransactionPoolFactory;
use sp_runtime::traits::Block as BlockT;
use std::{path::PathBuf, sync::Arc};
use substrate_frame_rpc_system::{System, SystemApiServer};

/// What every command that reads the chain needs.
pub struct Parts {
    pub client: Arc<Client>,
    pub backend: Arc<Backend>,
    pub import_queue: sc_consensus::DefaultImportQueue<Block>,
    keys: KeystoreContainer,
    consensus: Consensus,
}

/// Compiling the runtime is most of a start. Chains that are not live are started often and thrown
/// away, so they share the compiled code through the user's cache folder.
fn executor(config: &Configuration) -> Executor {
    let cache = std::env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".cache")));
    let settings = &config.executor;
    match cache.filter(|_| {
        config.chain_spec.chain_type() != ChainType::Live && settings.default_heap_pages.is_none()
    }) {
        None => sc_service::new_wasm_executor(settings),
        Some(cache) => Executor::builder()
            .with_cache_path(cache.join("agentkeys/compiled-runtimes"))
            .with_execution_method(settings.wasm_method)
            .with_max_runtime_instances(settings.max_runtime_instances)
            .with_runtime_cache_size(settings.runtime_cache_size)
            .build(),
    }
}

pub fn open(config: &Configuration) -> Result<(Parts, TaskManager), Error> {
    let keep_justified = Arc::new(grandpa::GrandpaPruningFilter);
    let (client, backend, keys, tasks) =
        sc_service::new_full_parts(config, None, executor(config), vec![keep_justified])?;
    let client = Arc::new(client);
    let consensus = Consensus::new(&client, &backend)?;
    let import_queue = consensus.import_queue(config, &tasks)?;
    Ok((Parts { client, backend, import_queue, keys, consensus }, tasks))
}

fn rpc(client: Arc<Client>, pool: Arc<Pool>) -> Result<jsonrpsee::RpcModule<()>, Error> {
    let mut module = jsonrpsee::RpcModule::new(());
    module
        .merge(System::new(client.clone(), pool).into_rpc())
        .and_then(|()| module.merge(TransactionPayment::new(client).into_rpc()))
        .map_err(|error| Error::Application(error.into()))?;
    Ok(module)
}

pub fn start<Net: NetworkBackend<Block, <Block as BlockT>::Hash>>(
    config: Configuration,
    block_secs: Option<u32>,
) -> Result<TaskManager, Error> {
    let (Parts { client, backend, import_queue, keys, consensus }, mut tasks) = open(&config)?;
    let registry = config.prometheus_registry();
    let is_validator = config.role.is_authority();
    let pool: Arc<Pool> = sc_transaction_pool::Builder::new(
        tasks.spawn_essential_handle(),
        client.clone(),
        is_validator.into(),
    )
    .with_options(config.transaction_pool.clone())
    .with_prometheus(registry)
    .build()
    .into();

    let metrics = Net::register_notification_metrics(registry);
    let mut net_config =
        FullNetworkConfiguration::<_, _, Net>::new(&config.network, registry.cloned());
    let protocol =
        grandpa::protocol_standard_name(&client.chain_info().genesis_hash, &config.chain_spec);
    let peers = net_config.peer_store_handle();
    let (gossip, votes) =
        grandpa::grandpa_peers_set_config::<_, Net>(protocol.clone(), metrics.clone(), peers);
    net_config.add_notification_protocol(gossip);
    let (network, system_rpc_tx, tx_handler_controller, sync, _) =
        sc_service::build_network(sc_service::BuildNetworkParams {
            config: &config,
            net_config,
            metrics,
            import_queue,
            client: client.clone(),
            transaction_pool: pool.clone(),
            spawn_handle: tasks.spawn_handle(),
            spawn_essential_handle: tasks.spawn_essential_handle(),
            warp_sync_config: Some(consensus.warp_sync(backend.clone())),
            block_announce_validator_builder: None,
            block_relay: None,
            gap_sync_body_policy: None,
        })?;

    if config.offchain_worker.enabled {
        let workers = sc_offchain::OffchainWorkers::new(sc_offchain::OffchainWorkerOptions {
            is_validator,
            runtime_api_provider: client.clone(),
            keystore: Some(keys.keystore()),
            offchain_db: backend.offchain_storage(),
            transaction_pool: Some(OffchainTransactionPoolFactory::new(pool.clone())),
            network_provider: Arc::new(network.clone()),
            enable_http_requests: false,
            custom_extensions: |_| Vec::new(),
        })?;
        let run = workers.run(client.clone(), tasks.spawn_handle()).boxed();
        tasks.spawn_handle().spawn("offchain-workers", "offchain-worker", run);
    }

    let wires = Wires { network: network.clone(), sync: sync.clone(), protocol, votes };
    let (duties, for_rpc) = (Duties::new(&config, block_secs), (client.clone(), pool.clone()));
    sc_service::spawn_tasks(sc_service::SpawnTasksParams {
        config,
        client,
        backend,
        network,
        system_rpc_tx,
        tx_handler_controller,
        task_manager: &mut tasks,
        keystore: keys.keystore(),
        transaction_pool: pool.clone(),
        sync_service: sync,
        rpc_builder: Box::new(move |_| rpc(for_rpc.0.clone(), for_rpc.1.clone())),
        telemetry: None,
        tracing_execute_block: None,
    })?;
    // Only now are a development validator's keys in the keystore, and a voter that starts
    // without its key never finishes its first round.
    consensus.start(duties, &tasks, &keys, pool, wires)?;
    Ok(tasks)
}
