//! Serves the mock provider on a free loopback port until it is stopped, and prints where.

use agentkeys_tests::Provider;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let provider = Provider::start().await;
    println!("{}", serde_json::json!({ "url": provider.url, "secret": Provider::SECRET }));
    std::future::pending().await
}
