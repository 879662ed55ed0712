//! A worker from start to stop.

use crate::http::{self, App, Bounds, Routes};
use crate::{Error, Settings, engine::Engine, link, store::Store};
use agentkeys_client::Key;
use agentkeys_limits::MINUTE_MS;
use std::{sync::Arc, time::Duration};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::sync::CancellationToken;

/// How often folded counts are saved, and so the most of them that a crash can lose.
const FOLD_TICK: Duration = Duration::from_millis(250);
const TIDY_TICK: Duration = Duration::from_secs(30);
/// A stopping worker gives up once no record has become final for this long, or this many blocks
/// if that is longer. The rest go at the next start.
const DRAIN: Duration = Duration::from_secs(20);
const DRAIN_BLOCKS: u32 = 10;
/// The time for the answers that were waiting for the last records.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

/// Sees every record to finality, for as long as the chain keeps taking them.
async fn drain(engine: &Engine) {
    let outbox = &engine.outbox;
    loop {
        engine.release_folds(true);
        if outbox.finalized() >= outbox.end() {
            return;
        }
        tracing::info!(records = outbox.depth(), "waiting for the last records to be final");
        if !outbox.final_up_to(outbox.end(), engine.pace().wait(DRAIN_BLOCKS, DRAIN)).await {
            let records = outbox.depth();
            tracing::warn!(records, "stopping with records that will be sent at the next start");
            return;
        }
    }
}

async fn keep_up(
    app: &Arc<App>,
    engine: &Engine,
    mut settings: watch::Receiver<Settings>,
) -> Result<(), Error> {
    let (mut folds, mut tidy) = (interval(FOLD_TICK), interval(TIDY_TICK));
    folds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    tidy.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = folds.tick() => engine.release_folds(false),
            _ = tidy.tick() => {
                app.logins.free_idle(engine.time());
                app.masters.free_idle(MINUTE_MS, engine.time());
                let app = app.clone();
                tokio::task::spawn_blocking(move || {
                    if let Some(Err(error)) = app.engine.get().map(Engine::tidy) {
                        tracing::warn!(%error, "cannot prune the outbox");
                    }
                });
            }
            Ok(()) = settings.changed() => match engine.reload(settings.borrow_and_update().clone()) {
                Ok(()) => tracing::info!("reloaded the settings"),
                Err(error) => tracing::error!(%error, "kept the old settings"),
            },
        }
    }
}

/// Runs a worker on `listener` until `shutdown`, and then drains its outbox.
///
/// It signs with `key`, which must be a registered worker's. Settings that are sent later reload
/// the parts that can change.
pub async fn run(
    settings: watch::Receiver<Settings>,
    key: Key,
    listener: TcpListener,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let mut initial = settings.borrow().clone();
    initial.listen = listener.local_addr().unwrap_or(initial.listen);
    initial.validate()?;
    crate::engine::screen(&initial)?;
    let tls = initial.tls.as_ref().map(http::acceptor).transpose()?;
    let store = Arc::new(Store::open(&initial.data_dir)?);
    let app = Arc::new(App::new(&store, &initial));

    let (stop, most) = (shutdown.child_token(), initial.max_connections.get() as usize);
    let _stop_on_error = stop.clone().drop_guard();
    let server =
        tokio::spawn(http::serve(listener, tls, Bounds::new(most), Routes::new(app.clone()), stop));
    tracing::info!(address = %initial.listen, shadow = initial.shadow, "the worker is listening");
    let Some(engine) =
        shutdown.run_until_cancelled(link::start(&store, &key, &initial)).await.transpose()?
    else {
        return Ok(());
    };
    let engine = app.engine.get_or_init(|| engine);

    let stopping = async {
        let connections = server.await;
        drain(engine).await;
        if let Ok(connections) = connections {
            let _ = timeout(LAST_ANSWERS, connections.wait()).await;
        }
    };
    tokio::select! {
        ended = link::run(engine, &key, &initial.nodes) => ended,
        ended = keep_up(&app, engine, settings) => ended,
        () = stopping => Ok(()),
    }
}
