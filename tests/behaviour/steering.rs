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
