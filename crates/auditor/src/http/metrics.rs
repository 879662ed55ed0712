//! The auditor's metrics, read from the index at each scrape. Every label has a fixed set of values.

use crate::state::{Auditor, Status};
use crate::{Error, Kind, alerts::KINDS, api::Mirrored, index::Reader};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::{
    counter::ConstCounter, family::Family, gauge::ConstGauge, gauge::Gauge,
};
use prometheus_client::registry::Registry;
use std::sync::atomic::Ordering::Relaxed;

type ByKind = Family<[(&'static str, &'static str); 1], Gauge>;

pub(super) fn render(
    auditor: &Auditor,
    index: &Reader,
    status: &Status,
    now: u64,
) -> Result<String, Error> {
    let mut registry = Registry::with_prefix("agentkeys_auditor");
    let mut gauge =
        |name: &str, help: &str, value: f64| registry.register(name, help, ConstGauge::new(value));
    let missing: u64 = index.gaps()?.iter().map(|gap| gap.last - gap.first + 1).sum();
    gauge("connected", "Whether a node is answering", u8::from(status.connected).into());
    gauge("indexed_block", "The last indexed block", index.tip()? as f64);
    gauge("finalized_block", "The node's last finalized block", status.finalized as f64);
    gauge(
        "idle_seconds",
        "Time since the index last grew",
        status.advanced_at.elapsed().as_secs_f64(),
    );
    let stalled = status.is_stalled(&auditor.settings.alerts);
    gauge("stalled", "Whether the index has stopped advancing", u8::from(stalled).into());
    gauge("unknown_events", "Events that were kept undecoded", index.unknown_events()? as f64);
    gauge("missing_blocks", "Blocks that every node had pruned", missing as f64);
    let logs = index.mirrored()?;
    let total = |of: fn(&Mirrored) -> u64| logs.iter().map(|log| of(log) as f64).sum::<f64>() + 0.0;
    gauge("verified_leaves", "Leaves that were checked and replayed", total(|log| log.verified));
    gauge("missing_leaves", "Leaves that were passed over", total(|log| log.missing));
    let waiting = total(|log| log.size - log.verified - log.missing);
    gauge("waiting_leaves", "Leaves under a checkpoint that are not checked yet", waiting);
    gauge("faults", "Faults that the replay of leaves found", total(|log| log.faults));
    let lag = index.lag()?.map_or(0, |lag| lag.millis);
    gauge(
        "record_lag_seconds",
        "How long the latest reads or calls took to land",
        lag as f64 / 1000.0,
    );
    if let Some(snapshot) = &status.snapshot {
        let (pot, burn) = (snapshot.paymaster, super::summary::burn_per_day(index, now)?);
        gauge(
            "paymaster_balance",
            "The paymaster's balance, in the smallest unit",
            pot.balance as f64,
        );
        gauge(
            "paymaster_low_mark",
            "The balance under which it is low",
            pot.sponsorship.low_mark as f64,
        );
        gauge("paymaster_burn_per_day", "Its spending a day at the recent rate", burn);
    }
    let (rows, alerts) = (ByKind::default(), ByKind::default());
    for kind in [Kind::Served, Kind::Refused, Kind::Notice, Kind::Breach, Kind::Admin, Kind::Event]
    {
        rows.get_or_create(&[("kind", kind.as_str())]).set(index.rows_of(kind)?.cast_signed());
    }
    for kind in KINDS {
        alerts.get_or_create(&[("kind", kind)]).set(index.count_open_alerts(kind)?.cast_signed());
    }
    registry.register("rows", "Rows in the index", rows);
    registry.register("open_alerts", "Alerts that are open", alerts);
    let (rollbacks, failures) =
        (auditor.rollbacks.load(Relaxed), auditor.webhook_failures.load(Relaxed));
    registry.register(
        "rollbacks",
        "Times that finalized blocks were taken back",
        ConstCounter::new(rollbacks),
    );
    registry.register(
        "webhook_failures",
        "Failed posts to the webhook",
        ConstCounter::new(failures),
    );
    let mut text = String::new();
    encode(&mut text, &registry).map_err(std::io::Error::other)?;
    Ok(text)
}
