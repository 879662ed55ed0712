//! A flood above a session's limit: how fast it is refused, and what it costs another session.

use crate::peers::{Answers, nginx, reads, wrk, wrk_command};
use crate::probe::Probe;
use crate::report::{alternate, compare, quantile, record};
use crate::rows::{Row, Target};
use crate::site::{READ, Site};
use agentkeys_tests::{Caller, Process, Signal};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub const REFUSALS: Row =
    Row::new("refusals over HTTP, against nginx `limit_req`", "a second", Target::AtLeast(1.1));
pub const POLITE: Row =
    Row::new("a polite session's p99 beside a flood, against alone", "ms", Target::AtMost(2.0));
pub const READ_P50: Row = Row::new("a read alone, at p50", "ms", Target::None);
pub const READ_P99: Row = Row::new("a read alone, at p99", "ms", Target::None);

const ROUNDS: usize = 11;
/// The polite session is timed this often alone, and as often beside the flood.
const SLICES: usize = 24;
const SLICE: Duration = Duration::from_millis(500);
/// The flood has this long to rise or die down before a slice.
const SETTLE: Duration = Duration::from_millis(50);
const BETWEEN_READS: Duration = Duration::from_millis(4);

/// Checks that what the flooder is being told is that it is over its limit.
async fn assert_limited(site: &Site) {
    let tally = Caller::new(&site.worker.url, &site.flooder[0]).flood(1, 50, None).await;
    let (limited, served) = (tally.count("rate_limit_exceeded"), tally.count("ok"));
    assert!(limited > 0 && limited + served == 50, "the flood got {:?}", tally.codes);
}

pub async fn beside_nginx() {
    let site = Site::for_reads(0, "").await.paused();
    let dir = site.net.cli.home();
    let zone =
        "limit_req_zone $http_authorization zone=reads:10m rate=100r/m; limit_req_status 429;";
    let nginx = nginx(dir, "nginx", zone, "limit_req zone=reads; empty_gif;").await;
    let refusals = |url: &str| wrk(dir, &format!("{url}{READ}"), &site.flooder, 1).refused;
    let rounds = alternate(ROUNDS, |_| refusals(&site.worker.url), |_| refusals(&nginx.url));
    assert_limited(&site).await;
    compare(REFUSALS, &rounds);
}

/// A p99 rests on the slowest few reads, so each side's slices are pooled. They are short, so that
/// a slow spell of the disk falls on both sides.
pub async fn polite() {
    let site = Site::for_reads(1, "").await.paused();
    let (dir, url) = (site.net.cli.home(), &site.worker.url);
    let mut command = wrk_command(dir, &reads(&site.flooder), &format!("{url}{READ}"), 3_600);
    let mut flood = Process::start(&mut command, &dir.join("flood.log"));
    let mut probe = Probe::open(url, READ, &site.tokens[0]);
    let (mut beside, mut alone) = (Vec::new(), Vec::new());
    sleep(SLICE);
    for _ in 0..SLICES {
        for (signal, times) in [(Signal::STOP, &mut alone), (Signal::CONT, &mut beside)] {
            flood.signal(signal);
            sleep(SETTLE);
            let began = Instant::now();
            while began.elapsed() < SLICE {
                times.push(probe.read().0);
                sleep(BETWEEN_READS);
            }
        }
    }
    flood.stop(Signal::INT).await;
    assert_limited(&site).await;
    // It ran for half of the time.
    let refused = Answers::parse(&flood.log()).refused * 2.0;
    let counts = (beside.len(), alone.len());
    assert!(refused > 100.0, "the flood was only {refused:.0} a second");
    println!("{counts:?} reads beside and without a flood of about {refused:.0} a second");
    let [p50, p99] = [0.5, 0.99].map(|at| quantile(alone.iter().copied(), at));
    compare(POLITE, &[(quantile(beside, 0.99), p99)]);
    record(READ_P50, [p50]);
    record(READ_P99, [p99]);
}

pub async fn hold() {
    let site = Site::for_reads(0, "").await.paused();
    site.hold(READ, site.flooder.chunks(1));
}
