//! The parts that can be chosen. Each runs in a process of its own.

use crate::rows::Row;
use crate::{chain, durable, gate, proxy, refusals, scale};
use futures::future::{FutureExt, LocalBoxFuture};

pub struct Part {
    pub name: &'static str,
    /// A second name, which chooses all the parts that have it.
    pub group: &'static str,
    /// The programs that it runs.
    pub needs: &'static [&'static str],
    pub rows: &'static [Row],
    /// It is stopped after this long.
    pub minutes: u64,
    pub run: fn() -> LocalBoxFuture<'static, ()>,
}

/// These parts measure nothing. Each keeps a worker under one load, and runs only if it is named.
const PROFILE: &str = "profile";

pub static ALL: [Part; 12] = [
    Part {
        name: "gate",
        group: "gate",
        needs: &[],
        rows: gate::ROWS,
        minutes: 15,
        run: || async { gate::run() }.boxed_local(),
    },
    Part {
        name: "refusals",
        group: "http",
        needs: &["wrk", "nginx"],
        rows: &[refusals::REFUSALS],
        minutes: 5,
        run: || refusals::beside_nginx().boxed_local(),
    },
    Part {
        name: "polite",
        group: "http",
        needs: &["wrk"],
        rows: &[refusals::POLITE, refusals::READ_P50, refusals::READ_P99],
        minutes: 5,
        run: || refusals::polite().boxed_local(),
    },
    Part {
        name: "durable",
        group: "http",
        needs: &["wrk", "redis-server", "redis-cli", "redis-benchmark"],
        rows: &[durable::REDIS],
        minutes: 5,
        run: || durable::beside_redis().boxed_local(),
    },
    Part {
        name: "receipts",
        group: "http",
        needs: &["wrk"],
        rows: &[durable::RECEIPTS],
        minutes: 5,
        run: || durable::with_receipts().boxed_local(),
    },
    Part {
        name: "postgres",
        group: "http",
        needs: &["wrk"],
        rows: &[durable::POSTGRES],
        minutes: 5,
        run: || durable::on_postgres().boxed_local(),
    },
    Part {
        name: "chain",
        group: "chain",
        needs: &["wrk"],
        rows: &[chain::FINALITY, chain::RECORDS],
        minutes: 10,
        run: || chain::run().boxed_local(),
    },
    Part {
        name: "proxy",
        group: "proxy",
        needs: &["wrk", "nginx"],
        rows: proxy::ROWS,
        minutes: 10,
        run: || proxy::run().boxed_local(),
    },
    Part {
        name: "scale",
        group: "scale",
        needs: &["wrk"],
        rows: scale::ROWS,
        minutes: 15,
        run: || scale::run().boxed_local(),
    },
    Part {
        name: "profile-refusals",
        group: PROFILE,
        needs: &["wrk"],
        rows: &[],
        minutes: 5,
        run: || refusals::hold().boxed_local(),
    },
    Part {
        name: "profile-durable",
        group: PROFILE,
        needs: &["wrk"],
        rows: &[],
        minutes: 5,
        run: || durable::hold(crate::site::READ).boxed_local(),
    },
    Part {
        name: "profile-receipts",
        group: PROFILE,
        needs: &["wrk"],
        rows: &[],
        minutes: 5,
        run: || durable::hold(durable::READ_WITH_RECEIPT).boxed_local(),
    },
];

/// The parts with these names or groups. With none, it is all that measure something.
pub fn choose(names: &[String]) -> Result<Vec<&'static Part>, String> {
    let has = |part: &Part, name: &String| [part.name, part.group].contains(&name.as_str());
    if let Some(name) = names.iter().find(|name| !ALL.iter().any(|part| has(part, name))) {
        let known = ALL.each_ref().map(|part| part.name).join(", ");
        return Err(format!("There is no part {name:?}. Choose among http, {known}."));
    }
    let is_chosen = |part: &&Part| match names {
        [] => part.group != PROFILE,
        names => names.iter().any(|name| has(part, name)),
    };
    Ok(ALL.iter().filter(is_chosen).collect())
}
