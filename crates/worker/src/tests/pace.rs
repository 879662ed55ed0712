//! Time on a slow chain.

use super::{Rig, START};
use agentkeys_client::Pace;
use std::time::Duration;

#[tokio::test]
async fn only_the_default_staleness_follows_the_pace_and_never_past_the_grace() {
    for (setting, block_ms, most) in
        [(60, 1_000, 60_000), (60, 9_000, 90_000), (60, 30_000, 120_000), (45, 9_000, 45_000)]
    {
        let rig = Rig::with(|settings| settings.max_stale_secs = setting.try_into().unwrap());
        rig.engine().set_pace(Pace::of(&[0, block_ms]));
        rig.clock.advance(most);
        assert_eq!(rig.get("", "/healthz").await.status, 200);
        rig.clock.advance(1);
        assert_eq!(rig.get("", "/healthz").await.code(), "policy_stale");
    }
}

#[tokio::test]
async fn catching_up_with_the_wall_clock_mints_no_token_and_never_goes_back() {
    let mut rig = Rig::new();
    let agent = rig.grant(2).await;
    rig.read(&agent).await;
    rig.engine().advance_to(START + 50_000);
    rig.engine().advance_to(START + 10_000);
    assert_eq!(rig.drain(&agent).await, 1);
    let times: Vec<_> = rig.records().await.iter().map(|record| record.timestamp - START).collect();
    assert_eq!(times, [0, 50_000, 50_000]);
}

#[tokio::test]
async fn a_wait_for_finality_lasts_while_records_land_and_ends_when_none_do() {
    let (rig, patience) = (Rig::new(), Duration::from_secs(1));
    let outbox = &rig.engine().outbox;
    let landing = async {
        for landed in 1..=15 {
            tokio::time::sleep(patience / 10).await;
            outbox.set_finalized((0, landed));
        }
    };
    let waits = tokio::join!(
        landing,
        outbox.final_up_to((0, 15), patience),
        outbox.final_up_to((0, 16), patience)
    );
    assert_eq!(waits, ((), true, false));
}
