//! New limits at run time, and the lists of connections and sanctions.

use crate::{
    frames::*,
    harness::{Relay, SECOND},
};
use sovereign_envelope::{Config, Rate};

#[tokio::test(start_paused = true)]
async fn new_connections_get_new_limits_and_open_ones_keep_theirs() {
    let relay = Relay::new(Config::builder());
    let mut old = [relay.pipe().logged_in("ada/a").await, relay.pipe().logged_in("ada/b").await];
    let lower = Config::builder()
        .max_envelope_bytes(1000)
        .rate(Rate::per_minute(1, 2))
        .max_connections_per_user(1);
    relay.hub().set_config(lower.max_connections(3).build().unwrap()).unwrap();
    let mut new = relay.pipe().logged_in("ada/c").await;
    new.send(&sized("large", 2000)).await;
    new.error(3003, "large").await;
    new.send(&post("third", "c")).await;
    new.error(3004, "third").await;
    relay.pipe().fatal(9003, "", 4006).await;
    for client in &mut old {
        for _ in 0..5 {
            client.send(&sized("large", 2000)).await;
            client.echo("large").await;
        }
    }
}

#[tokio::test]
async fn a_setting_that_cannot_change_is_named_and_nothing_changes() {
    let relay = Relay::new(Config::builder().max_connections(7));
    let both =
        relay.hub().current_config().to_builder().idle_timeout(SECOND).memory_budget(1 << 20);
    assert_eq!(relay.hub().set_config(both.build().unwrap()).unwrap_err().field(), "memory_budget");
    assert_eq!(relay.hub().current_config().idle_timeout(), 90 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn connections_and_sanctions_are_listed_in_pages() {
    use sovereign_envelope::{Sanctioned, UserId};
    let relay = Relay::new(Config::builder());
    let (hub, mut ada) = (relay.hub(), relay.pipe_from("192.0.2.1").logged_in("ada/s").await);
    ada.send(b"\xff").await;
    ada.error(3005, "").await;
    tokio::time::sleep(5 * SECOND).await;
    let mut stranger = relay.pipe();
    stranger.alive().await;
    let [first] = &hub.connections(None, 1)[..] else { panic!() };
    assert_eq!(
        (&first.user, first.address, first.age.as_secs(), first.errors),
        (&Some("ada".into()), "192.0.2.1".parse().ok(), 5, 1)
    );
    let [second] = &hub.connections(Some(first.id), 10)[..] else { panic!() };
    assert!(second.user.is_none() && hub.connections(Some(second.id), 10).is_empty());

    hub.revoke_session("t").await.unwrap();
    hub.ban(UserId::from("eve"), 60 * SECOND).await.unwrap();
    hub.enable_account("bob").await.unwrap();
    let [ban] = &hub.sanctions(None, 1)[..] else { panic!() };
    assert_eq!((&ban.target, ban.time_left), (&Sanctioned::BannedUser("eve".into()), 60 * SECOND));
    let [revocation] = &hub.sanctions(Some(ban), 10)[..] else { panic!() };
    assert_eq!(revocation.target, Sanctioned::RevokedSession("t".into()));
}
