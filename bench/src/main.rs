//! Runs each peer beside AgentKeys, in turns, and prints ratios with their spread.
//!
//! `make bench` runs every part; `make bench ONLY="gate http proxy scale"` chooses some.

mod chain;
mod gate;
mod http;
mod litellm;
mod peers;
mod proxy;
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
    if wanted("proxy") {
        proxy::run().await;
    }
    if wanted("scale") {
        scale::run().await;
    }
}
