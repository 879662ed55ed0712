//! Runs each peer beside AgentKeys, in turns, and prints ratios with their spread.
//!
//! `make bench` runs every part; `make bench ONLY="gate http scale"` chooses some.

mod chain;
mod gate;
mod http;
mod peers;
mod report;
mod scale;

#[tokio::main]
async fn main() {
    let chosen: Vec<String> = std::env::args().skip(1).collect();
    let wanted = |part: &str| chosen.is_empty() || chosen.iter().any(|name| name == part);
    if wanted("gate") {
        gate::run();
    }
    if wanted("http") {
        http::run().await;
    }
    if wanted("scale") {
        scale::run().await;
    }
}
