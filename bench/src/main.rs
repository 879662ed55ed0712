//! Runs each peer beside AgentKeys, in turns, and prints ratios with their spread.
//!
//! `make bench` runs every part; `make bench ONLY="gate http" RUNS=3` chooses some, and repeats them.

mod chain;
mod durable;
mod gate;
mod litellm;
mod parts;
mod peers;
mod probe;
mod proxy;
mod refusals;
mod report;
mod rows;
mod scale;
mod site;
mod supervise;
mod table;

use parts::Part;
use std::{num::NonZeroU32, process::ExitCode};
use supervise::Supervisor;

async fn measure(parts: &[&Part], runs: u32) -> ExitCode {
    let (mut supervisor, mut all) = (Supervisor::new(), Vec::new());
    for run in 1..=runs {
        let mut outcomes = Vec::new();
        for part in parts {
            println!("== {}, run {run} of {runs}", part.name);
            outcomes.push(supervisor.run(part).await);
        }
        all.push(outcomes);
    }
    let (table, is_whole) = table::summary(parts, &all);
    println!("\n{table}");
    if is_whole { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn runs() -> Result<u32, String> {
    match std::env::var("RUNS").unwrap_or_default().trim() {
        "" => Ok(1),
        runs => runs
            .parse()
            .map(NonZeroU32::get)
            .map_err(|_| format!("RUNS is {runs:?}, and must be a whole number from 1")),
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    let names: Vec<String> = std::env::args().skip(1).collect();
    let (names, is_child) = match names.split_first() {
        Some((flag, rest)) if flag == supervise::CHILD => (rest, true),
        _ => (&names[..], false),
    };
    match parts::choose(names).and_then(|parts| Ok((parts, runs()?))) {
        Ok((parts, _)) if is_child => {
            report::forward_panics();
            (parts[0].run)().await;
            ExitCode::SUCCESS
        }
        Ok((parts, runs)) => measure(&parts, runs).await,
        Err(why) => {
            eprintln!("{why}");
            ExitCode::from(2)
        }
    }
}
