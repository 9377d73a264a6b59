use super::*;
use crate::wire::message::Request;

const ROOMY: Usage = Usage { disk: 1 << 40, memory: 1 << 40 };
const FOR_EVER: Millis = 1 << 30;

#[test]
fn no_seed_breaks_the_invariant() {
    let seeds = std::env::var("LEDGER_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (mut rng, mut choices) = (fastrand::Rng::with_seed(seed), 0..1500);
        model::run(|below| choices.next().map(|_| rng.usize(..below)));
    }
}

/// Takes everything, and remembers the first byte of each message. A ping is a 0.
#[derive(Default)]
struct Sink(Vec<u8>);

impl Outlet for Sink {
    fn offer(&mut self, envelope: &Bytes) -> Result<(), SendError> {
        self.0.push(envelope[0]);
        Ok(())
    }

    fn ping(&mut self) -> Key {
        self.0.push(0);
        Key::of_bytes(b"ping")
    }
}

fn ada() -> UserId {
    "ada".into()
}

/// From 100 on, it is a welcome.
fn row(user: &str, number: u8, bytes: usize, until: Millis) -> Row {
    let key = if number < 100 { Key::of_id(&[number]) } else { Key::of_bytes(&[number]) };
    Row {
        user: user.into(),
        push: Push { key, envelope: vec![number; bytes].into() },
        kept_at: 0,
        until,
    }
}

/// Ada has these connections, and the first has brought these messages.
fn ledger(limits: Usage, connections: Serial, numbers: &[u8]) -> Ledger {
    let mut ledger = Ledger::new(limits);
    for connection in 0..connections {
        ledger.log_in(&ada(), connection, Waker::noop().clone());
    }
    for number in numbers {
        ledger.push(0, row("ada", *number, 744, FOR_EVER));
    }
    ledger
}

impl Ledger {
    fn sends(&mut self, connection: Serial) -> Vec<u8> {
        let mut sink = Sink::default();
        assert_eq!(self.feed(&ada(), connection, 0, &[], &mut sink), Stop::AtEnd);
        sink.0
    }

    fn acks(&mut self, connection: Serial, number: u8) -> usize {
        self.acknowledge(&ada(), connection, Key::of_id(&[number]));
        self.totals().0
    }

    fn lost(&mut self) -> Vec<(String, Loss, usize)> {
        self.take_losses()
            .into_iter()
            .map(|((user, why), count)| (user.to_string(), why, count))
            .collect()
    }
}

#[test]
fn a_push_is_known_by_its_id_or_else_by_its_bytes() {
    let key = |envelope: &'static [u8]| {
        Push::of(&Request::parse(Bytes::from_static(envelope)).unwrap()).map(|push| push.key)
    };
    assert_eq!(key(b"\x08\x15\x1a\x06\x0a\x01m\x12\x01c"), Some(Key::of_id(b"m")));
    for ackless in [&b"\x08\x15\x1a\x02\x0a\x00"[..], b"\x08\x2c\x1a\x03\x0a\x01m", b"\x08\x2e"] {
        assert_eq!(key(ackless), Some(Key::of_bytes(ackless)));
    }
    assert_eq!([key(b"\x08\x15\x12\x01r"), key(b"\x08\x33")], [None; 2], "a reply, and a presence");
    // State files hold them.
    assert_eq!(
        [Key::of_id(b"abc").0, Key::of_bytes(b"abc").0],
        [0xba7816bf8f01cfea, 0xba7816bf8f01cfeb]
    );
}

#[test]
fn every_live_connection_gets_a_push_and_the_first_ack_frees_it_for_later_logins() {
    let mut ledger = ledger(ROOMY, 2, &[1]);
    assert_eq!((ledger.sends(0), ledger.acks(0, 1)), (vec![1], 1));
    ledger.log_in(&ada(), 2, Waker::noop().clone());
    assert_eq!((ledger.sends(2), ledger.sends(1), ledger.totals().0), (vec![], vec![1], 0));
}

#[test]
fn a_pong_or_an_ack_proves_only_the_welcomes_before_it() {
    let mut ledger = ledger(ROOMY, 1, &[100, 1, 101]);
    assert_eq!(ledger.sends(0), [100, 1, 101, 0]);
    ledger.confirmation_queued(&ada(), 0, || Some(Key::of_id(&[9])));
    for number in [102, 2] {
        ledger.push(0, row("ada", number, 10, FOR_EVER));
    }
    assert_eq!(ledger.acks(0, 2), 5, "an ack for what this connection has not been sent");
    assert_eq!(
        (ledger.sends(0), ledger.acks(0, 8), ledger.acks(0, 1), ledger.acks(0, 9)),
        (vec![102, 2], 4, 2, 1)
    );
    assert!(ledger.pong(&ada(), 0, Key::of_bytes(b"ping")));
    assert_eq!((ledger.totals().0, ledger.sends(0)), (1, vec![0]));
    assert!(ledger.pong(&ada(), 0, Key::of_bytes(b"ping")));
    assert_eq!((ledger.totals().0, ledger.sends(0)), (0, vec![]));
}

#[test]
fn only_a_few_confirmations_wait_for_their_acks() {
    let mut ledger = ledger(ROOMY, 1, &[100]);
    ledger.sends(0);
    for number in 0..17 {
        ledger.confirmation_queued(&ada(), 0, || Some(Key::of_id(&[number])));
    }
    assert_eq!((ledger.acks(0, 16), ledger.acks(0, 15)), (1, 0));
    ledger.push(0, row("ada", 101, 10, FOR_EVER));
    ledger.sends(0);
    ledger.confirmation_queued(&ada(), 0, || Some(Key::of_id(&[20])));
    assert_eq!(ledger.acks(0, 20), 0, "the answered ones have made room");
}

#[test]
fn a_late_copy_is_known_for_a_while_but_not_on_a_new_socket_that_waits_for_its_ack() {
    let mut ledger = ledger(ROOMY, 1, &[1]);
    assert_eq!((ledger.sends(0), ledger.acks(0, 1)), (vec![1], 0));
    let copy = |ledger: &mut Ledger, connection| {
        ledger.push(connection, row("ada", 1, 10, FOR_EVER));
        ledger.totals().0
    };
    ledger.tidy();
    assert_eq!(
        (copy(&mut ledger, 0), copy(&mut ledger, 7)),
        (0, 0),
        "on its own socket, or one that lingers"
    );
    ledger.log_in(&ada(), 1, Waker::noop().clone());
    assert_eq!((copy(&mut ledger, 1), ledger.sends(0), ledger.sends(1)), (1, vec![], vec![1]));
    ledger.acks(1, 1);
    ledger.tidy();
    ledger.tidy();
    assert_eq!(copy(&mut ledger, 0), 1);
}

#[test]
fn the_more_connections_there_are_the_fewer_delivered_messages_each_remembers() {
    let mut ledger = ledger(ROOMY, 1, &[]);
    for connection in 1..=50_000 {
        ledger.log_in(&connection.to_string().into(), connection, Waker::noop().clone());
    }
    ledger.forget(&"1".into(), 1);
    for number in 1..=21 {
        ledger.push(0, row("ada", number, 10, FOR_EVER));
        assert_eq!((ledger.sends(0), ledger.acks(0, number)), (vec![number], 0));
    }
    for number in [11, 10] {
        ledger.push(0, row("ada", number, 10, FOR_EVER));
    }
    assert_eq!(ledger.sends(0), [10]);
}

#[test]
fn at_its_bound_a_user_is_stopped_long_before_anything_is_dropped() {
    let mut ledger = ledger(Usage { memory: 64_000, ..ROOMY }, 1, &[]);
    let flows: Vec<_> =
        (1..=32).map(|number| ledger.push(0, row("ada", number, 744, FOR_EVER))).collect();
    assert_eq!(
        (flows.iter().position(|flow| *flow == Flow::Stop), ledger.lost()),
        (Some(16), vec![])
    );
    ledger.push(0, row("ada", 33, 744, FOR_EVER));
    assert_eq!(
        (ledger.lost(), ledger.sends(0)),
        (vec![("ada".into(), Loss::Full, 2)], (3..=33).collect())
    );
}

#[test]
fn a_connection_that_keeps_acknowledged_messages_waiting_pays_before_its_user_does() {
    let mut ledger = ledger(Usage { memory: 64_000, ..ROOMY }, 2, &[]);
    for number in 1..=17 {
        assert_eq!(ledger.push(0, row("ada", number, 744, FOR_EVER)), Flow::Go);
        assert_eq!(
            (ledger.sends(0), ledger.acks(0, number)),
            (vec![number], usize::from(number % 17))
        );
    }
    assert_eq!(ledger.feed(&ada(), 1, 0, &[], &mut Sink::default()), Stop::Evicted);
}

#[test]
fn when_all_are_over_the_limit_the_heaviest_pay_in_turn() {
    let mut ledger = Ledger::new(Usage { memory: 64_000, ..ROOMY });
    for (user, count) in [("ada", 30), ("bob", 28), ("cy", 6)] {
        for number in 0..count {
            ledger.push(0, row(user, number, 744, FOR_EVER));
        }
    }
    ledger.push(0, row("cy", 50, 4744, FOR_EVER));
    assert_eq!(ledger.lost(), [("ada".into(), Loss::Full, 4), ("bob".into(), Loss::Full, 2)]);
}

#[test]
fn each_message_expires_at_its_own_time() {
    let mut ledger = Ledger::new(ROOMY);
    for (number, until) in [(1, FOR_EVER), (2, 1001), (3, 2000), (4, 2001)] {
        ledger.push(0, row("ada", number, 10, until));
    }
    let steps = [(1999, 9), (2000, 1), (2000, 9), (2999, 9), (3000, 9)];
    let left = steps.map(|(now, work)| (ledger.expire(now, work), ledger.totals().0));
    assert_eq!(left, [(false, 4), (true, 3), (false, 2), (false, 2), (false, 1)]);
    assert_eq!(ledger.give_up(&ada(), &[1, 2], Loss::Damaged), 1);
    assert_eq!(ledger.lost(), [("ada".into(), Loss::Expired, 3), ("ada".into(), Loss::Damaged, 1)]);
}

#[test]
fn a_push_that_is_acknowledged_before_the_commit_never_touches_the_disk() {
    let mut ledger = ledger(ROOMY, 1, &[1]);
    assert!(ledger.has_unsaved() && ledger.users().eq([&ada()]));
    assert_eq!((ledger.sends(0), ledger.acks(0, 1)), (vec![1], 0));
    assert!(ledger.changes(usize::MAX, 10).is_empty() && ledger.users().next().is_none());
}

#[test]
fn commits_and_loads_come_in_portions() {
    let mut ledger = ledger(ROOMY, 1, &[]);
    for number in 0..70 {
        ledger.push(0, row("ada", number, 16 * 1024, FOR_EVER));
    }
    assert_eq!(ledger.changes(32 * 1024, 100).rows.len(), 2);
    let changes = ledger.changes(usize::MAX, 100);
    ledger.saved(&changes);
    assert_eq!(changes.rows.len(), 64);
    let needs =
        |ledger: &mut Ledger, loaded| ledger.feed(&ada(), 0, 0, loaded, &mut Sink::default());
    assert_eq!(needs(&mut ledger, &[]), Stop::NeedsBodies(vec![1, 2]));
    let loaded: Vec<_> =
        changes.rows[..63].iter().map(|(seq, row)| (*seq, row.push.envelope.clone())).collect();
    ledger.acks(0, 0);
    ledger.give_up(&ada(), &[2], Loss::Discarded);
    assert_eq!(needs(&mut ledger, &loaded), Stop::NeedsBodies(vec![64]));
}

#[test]
fn a_held_push_counts_towards_the_memory() {
    let (mut ledger, push) =
        (Ledger::new(Usage { memory: 2000, ..ROOMY }), row("", 1, 744, 0).push);
    assert_eq!([(); 3].map(|()| ledger.try_hold(&push)), [true, true, false]);
    ledger.release(&push);
    assert_eq!(ledger.totals().1.memory, 1000);
}

#[test]
fn an_ack_for_what_a_connection_has_not_been_sent_proves_nothing() {
    let mut ledger = ledger(ROOMY, 1, &[100]);
    assert_eq!(ledger.sends(0), [100, 0]);
    ledger.push(0, row("ada", 1, 744, FOR_EVER));
    ledger.acks(0, 1);
    ledger.sends(0);
    assert_eq!(ledger.totals().0, 1, "the welcome stays");
}

#[test]
fn an_ack_is_saved_while_another_connection_is_still_owed_the_message() {
    let mut ledger = ledger(ROOMY, 2, &[1]);
    ledger.sends(0);
    ledger.acks(0, 1);
    let changes = ledger.changes(1 << 20, 10);
    assert_eq!((changes.rows.len(), changes.acked), (1, vec![1]));
}

#[test]
fn a_copy_of_what_was_dropped_before_it_was_sent_is_kept_again() {
    let mut ledger = ledger(ROOMY, 1, &[1]);
    ledger.give_up(&ada(), &[1], Loss::Full);
    ledger.push(0, row("ada", 1, 744, FOR_EVER));
    assert_eq!(ledger.sends(0), [1]);
}

#[test]
fn the_bound_of_all_drops_no_more_than_it_must() {
    let mut ledger = Ledger::new(Usage { memory: 64_000, ..ROOMY });
    for number in 0..65 {
        ledger.push(0, row(["ada", "bob", "cyd"][usize::from(number) % 3], number, 744, FOR_EVER));
    }
    assert_eq!(ledger.totals().0, 63);
}
