//! The one way in which a node learns of sanctions: a check, which reads both buckets to their ends.

use super::{
    broker::{CHECK_INTERVAL, Topic},
    bucket::{Bucket, Info, Kind},
    store::Store,
};
use crate::wire::error::BoxError;
use futures::{FutureExt, StreamExt, future::try_join_all};
use std::{sync::Arc, time::Duration};
use tokio::time::{Instant, sleep};

/// Replicas that hear nothing elect a new leader after 4 s at the earliest. One that alone is cut off
/// from the leader can win sooner than the leader notices; `docs/cluster.md` states that gap.
const LEASE: Duration = Duration::from_millis(3_500);
/// How many entries are asked for at once.
const MAX_WINDOW: u64 = 256;

/// How far this node has read one bucket.
#[derive(Default)]
struct Position {
    /// When the bucket was made, and the client's count of connections. A server that has restarted
    /// may have lost its latest entries, and have given their numbers to others.
    source: (String, u64),
    cursor: u64,
}

/// Checks whenever a login waits or a node says that it has written, and twice a second in any case.
pub(super) async fn follow(store: Arc<Store>) {
    let broker = &store.broker;
    let mut hints = broker.subscribe(Topic::Changed).await;
    let (mut revocations, mut bans) = (Position::default(), Position::default());
    loop {
        store.checks.send_modify(|checks| checks.begun += 1);
        let outcomes = tokio::join!(
            revocations.catch_up(&store, Kind::Revocations),
            bans.catch_up(&store, Kind::Bans)
        );
        store.set_lease(outcomes.0.and_then(|lease| Ok(lease.min(outcomes.1?))));
        store.checks.send_modify(|checks| checks.ended += 1);
        tokio::select! {
            Some(_) = hints.next() => while let Some(Some(_)) = hints.next().now_or_never() {},
            () = store.check_wanted.notified() => {}
            () = sleep(CHECK_INTERVAL) => {}
        }
    }
}

impl Position {
    /// Returns the end of the lease.
    async fn catch_up(&mut self, store: &Arc<Store>, kind: Kind) -> Result<Instant, BoxError> {
        if !store.broker.is_up() {
            return Err("NATS is unreachable".into());
        }
        let (bucket, asked) = (store.bucket(kind), Instant::now());
        let info = bucket.open().await?;
        let lease = LEASE.checked_sub(info.silence_of_quorum());
        let lease = lease.ok_or("the bucket's leader is cut off from its replicas")?;
        let source = (info.created.clone(), store.broker.connects());
        if self.source != source || info.state.last_seq < self.cursor {
            bucket.warn_of_few_replicas(&info);
            self.source = source;
            self.rewind(store, kind);
        }
        self.read(store, bucket, &info).await?;
        if restore_lost_keys(store, kind, &info) {
            self.rewind(store, kind);
            self.read(store, bucket, &info).await?;
            restore_lost_keys(store, kind, &info);
        }
        Ok(asked + lease)
    }

    fn rewind(&mut self, store: &Store, kind: Kind) {
        self.cursor = 0;
        store.keys(kind).doubt_all();
    }

    /// Asks the leader for the entry after each of the next numbers, which needs no state in NATS.
    /// Across a gap they all give the same one, so the window follows what it has brought.
    async fn read(
        &mut self,
        store: &Arc<Store>,
        bucket: Bucket<'_>,
        info: &Info,
    ) -> Result<(), BoxError> {
        let (end, mut window) = (info.state.last_seq, MAX_WINDOW);
        while self.cursor < end {
            let numbers = self.cursor..end.min(self.cursor + window);
            window = 1;
            for entry in try_join_all(numbers.map(|number| bucket.next_after(number))).await? {
                match entry {
                    Some(entry) if entry.sequence <= self.cursor => {}
                    Some(entry) => {
                        store.apply(bucket.kind, &entry);
                        (self.cursor, window) = (entry.sequence, MAX_WINDOW.min(window + 2));
                    }
                    None => self.cursor = self.cursor.max(end),
                }
            }
        }
        Ok(())
    }
}

/// Returns true if more are gone than it can name.
fn restore_lost_keys(store: &Arc<Store>, kind: Kind, info: &Info) -> bool {
    let loss = store.keys(kind).take_lost(&info.state);
    for subject in &loss.subjects {
        store.restore(subject, None);
    }
    loss.has_more
}
