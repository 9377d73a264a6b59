//! The pieces of the actor's own state. Each has private fields, and none knows the socket or another piece.

mod backpressure;
mod call;
mod claim;
mod lifecycle;
mod login;
mod read_ahead;
mod timer;
mod turn;

pub(super) use backpressure::Backpressure;
pub(super) use call::Call;
pub(super) use claim::MemoryClaim;
pub(super) use lifecycle::{Intake, Lifecycle, Outflow};
pub(super) use login::CurrentLogin;
pub(super) use read_ahead::{ReadAhead, Ticket, answer_cost};
pub(super) use timer::Timer;
pub(super) use turn::Turn;
