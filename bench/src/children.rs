//! How long it takes to hand on.

use crate::report::record;
use crate::rows::{Row, Target};
use crate::site::Site;
use agentkeys_client::hex32;
use std::time::Instant;

pub const HANDING_ON: Row =
    Row::new("`agentkeys token` for a child with rules and a budget", "ms", Target::AtMost(50.0));
const CHILDREN: usize = 200;

/// Each time is that of the whole process, with its agent's token cached.
pub async fn hand_on() {
    let site = Site::for_reads(1, "").await;
    let session = hex32(&site.sessions[0]);
    let limits = "--model small --budget 1/total --read-rate-limit 10 --ttl 10m";
    let line = format!("token --key //Agent --session {session} {limits}");
    let millis = |_| {
        let began = Instant::now();
        site.net.cli.run(&line).ok();
        began.elapsed().as_secs_f64() * 1e3
    };
    // The first logs in.
    record(HANDING_ON, Vec::from_iter((0..=CHILDREN).map(millis)).split_off(1));
}
