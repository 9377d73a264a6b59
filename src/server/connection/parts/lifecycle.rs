//! How far a connection has come towards its end. `docs/architecture.md` has the drawing.
//!
//! **Each direction only moves on through its stages, and only by an event that is named here.**

use crate::{hub::shared::CloseOrder, runtime::time::ServedTime};
use std::hint::cold_path;

/// A closing client's frames are looked through for receipts up to this number, which covers the acks of any queue.
const RECEIPT_FRAMES: u32 = 100_000;
const OPEN: Stages = Stages { order: None, intake: Intake::Open, outflow: Outflow::Open };

/// It allocates only once the connection has begun to end.
#[derive(Debug)]
pub(crate) struct Lifecycle(Option<Box<Stages>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stages {
    order: Option<CloseOrder>,
    intake: Intake,
    outflow: Outflow,
}

/// The way in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Intake {
    Open,
    /// What had arrived by the order to close is still read, until the socket is found empty twice
    /// in a row: between the two, the runtime learns of what the kernel has received.
    Finishing {
        since: ServedTime,
        bytes: u32,
        was_empty: bool,
    },
    /// No message is taken, but so many more frames are looked through for receipts.
    ReceiptsOnly {
        frames_left: u32,
    },
    /// Input is thrown away, so that a client that is stuck in a write gets on to reading.
    Discarding,
    /// The client has ended its output.
    Ended,
}

/// The way out. At a stage's deadline, the server stops waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outflow {
    Open,
    /// The handler is done, but a `Responder` has yet to answer.
    Owing {
        deadline: ServedTime,
    },
    /// Writing what is queued.
    Draining {
        deadline: ServedTime,
    },
    /// Writing the Close frame, and then ending the output.
    Flushing {
        deadline: ServedTime,
    },
    /// Waiting for the client to hang up. Closing first could reset what it has not read yet.
    Lingering {
        deadline: ServedTime,
    },
    Ended,
}

impl Lifecycle {
    pub(crate) const OPEN: Self = Self(None);

    #[inline(always)]
    pub(crate) fn stages(&self) -> Stages {
        let Some(stages) = &self.0 else { return OPEN };
        cold_path();
        **stages
    }

    #[inline]
    pub(crate) fn order(&self) -> Option<CloseOrder> {
        self.stages().order
    }

    #[inline]
    pub(crate) fn intake(&self) -> Intake {
        self.stages().intake
    }

    #[inline]
    pub(crate) fn outflow(&self) -> Outflow {
        self.stages().outflow
    }

    #[inline]
    pub(crate) fn takes_messages(&self) -> bool {
        matches!(self.intake(), Intake::Open | Intake::Finishing { .. })
    }

    /// True while new frames may be added to the output.
    pub(crate) fn takes_frames(&self) -> bool {
        matches!(self.outflow(), Outflow::Open | Outflow::Owing { .. })
    }

    /// An order to close has come, or has become more severe.
    pub(crate) fn ordered(&mut self, order: CloseOrder, now: ServedTime) {
        self.ending().order = Some(order);
        if self.intake() == Intake::Open {
            self.ending().intake = Intake::Finishing { since: now, bytes: 0, was_empty: false };
        }
    }

    pub(crate) fn input_read(&mut self, len: usize) {
        if let Some(Stages { intake: Intake::Finishing { bytes, was_empty, .. }, .. }) =
            self.0.as_deref_mut()
        {
            (*bytes, *was_empty) = (bytes.saturating_add(len as u32), false);
        }
    }

    pub(crate) fn input_found_empty(&mut self) {
        if let Intake::Finishing { was_empty, .. } = &mut self.ending().intake {
            *was_empty = true;
        }
    }

    /// No further message is taken, though it may still serve as a receipt.
    pub(crate) fn messages_ended(&mut self) {
        if self.takes_messages() {
            self.ending().intake = Intake::ReceiptsOnly { frames_left: RECEIPT_FRAMES };
        }
    }

    /// One more frame has been looked through. Returns whether that may go on.
    pub(crate) fn receipt_frame_read(&mut self) -> bool {
        let Intake::ReceiptsOnly { frames_left } = &mut self.ending().intake else { return false };
        *frames_left -= 1;
        *frames_left > 0
    }

    /// Nothing that follows means anything.
    pub(crate) fn frames_ended(&mut self) {
        if self.intake() != Intake::Ended {
            self.ending().intake = Intake::Discarding;
        }
    }

    pub(crate) fn input_ended(&mut self) {
        self.ending().intake = Intake::Ended;
    }

    /// The handler's last hook has returned.
    pub(crate) fn handler_finished(&mut self, deadline: ServedTime) {
        if self.outflow() == Outflow::Open {
            self.ending().outflow = Outflow::Owing { deadline };
        }
    }

    /// No further reply is queued.
    pub(crate) fn replies_ended(&mut self, deadline: ServedTime) {
        if self.takes_frames() {
            self.ending().outflow = Outflow::Draining { deadline };
        }
    }

    pub(crate) fn close_frame_queued(&mut self) {
        if let Outflow::Draining { deadline } = self.outflow() {
            self.ending().outflow = Outflow::Flushing { deadline };
        }
    }

    /// All is written, and the output is shut down.
    pub(crate) fn flushed(&mut self, deadline: ServedTime) {
        if let Outflow::Flushing { .. } = self.outflow() {
            self.ending().outflow = Outflow::Lingering { deadline };
        }
    }

    /// What is still unwritten is given up by `latest`.
    pub(crate) fn hurried(&mut self, latest: ServedTime) {
        if let Outflow::Draining { deadline } | Outflow::Flushing { deadline } =
            &mut self.ending().outflow
        {
            *deadline = latest.min(*deadline);
        }
    }

    pub(crate) fn output_ended(&mut self) {
        self.ending().outflow = Outflow::Ended;
    }

    fn ending(&mut self) -> &mut Stages {
        self.0.get_or_insert_with(|| Box::new(OPEN))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stages(lifecycle: &Lifecycle) -> [usize; 2] {
        let place = |stage: String, stages: &[&str]| {
            stages.iter().position(|name| stage.starts_with(name)).unwrap()
        };
        [
            place(
                format!("{:?}", lifecycle.intake()),
                &["Open", "Finishing", "ReceiptsOnly", "Discarding", "Ended"],
            ),
            place(
                format!("{:?}", lifecycle.outflow()),
                &["Open", "Owing", "Draining", "Flushing", "Lingering", "Ended"],
            ),
        ]
    }

    #[test]
    fn no_order_of_events_moves_a_direction_back() {
        const AT: ServedTime = ServedTime(0);
        let events: [fn(&mut Lifecycle); _] = [
            Lifecycle::messages_ended,
            Lifecycle::frames_ended,
            Lifecycle::input_ended,
            Lifecycle::close_frame_queued,
            Lifecycle::output_ended,
            |it| it.handler_finished(AT),
            |it| it.replies_ended(AT),
            |it| it.flushed(AT),
        ];
        for seed in 0..1000 {
            let (mut rng, mut lifecycle) = (fastrand::Rng::with_seed(seed), Lifecycle::OPEN);
            for _ in 0..10 {
                let before = stages(&lifecycle);
                rng.choice(events).unwrap()(&mut lifecycle);
                let after = stages(&lifecycle);
                assert!(before[0] <= after[0] && before[1] <= after[1], "seed {seed}");
            }
        }
    }
}
