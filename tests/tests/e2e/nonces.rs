//! Two processes that sign with one key.

use agentkeys_client::Call;
use agentkeys_tests::{Net, account, key};

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_a_cheaper_one_pushes_out_of_the_pool_is_made_once() {
    let (net, bob) = (Net::single().await, key("//Bob"));
    let _worker = net.add_worker("//One", "").await;
    let chain = net.nodes[0].chain().await;
    let cheap = Call::SetTrust { to: account("//Charlie"), score: 1 };
    let dear = Call::CreateSession {
        agent: account("//Agent"),
        services: vec!["mail".into()],
        read_rate_limit: None,
        ttl_secs: None,
    };
    // A block may take the dear call first, and then the race is run again.
    for round in 1..=10 {
        let best = chain.best().await.unwrap();
        let nonce = best.nonce(bob.account()).await.unwrap();
        let usurp = async {
            while chain.pooled_nonce(bob.account()).await.unwrap() == nonce {}
            best.send(&bob, &cheap, nonce).await
        };
        let (made, _) = tokio::join!(chain.submit(&bob, &dear), usurp);
        let block = chain.block(made.unwrap().block).await.unwrap();
        assert_eq!(block.sessions().await.unwrap().len(), round);
        if block.nonce(bob.account()).await.unwrap() == nonce + 2 {
            return;
        }
    }
    panic!("the cheap call never took the dear one's place");
}
