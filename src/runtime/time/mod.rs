//! The server's clock, and the four scales on which it tells the time.

mod clock;
mod reader;
mod scales;

pub(crate) use clock::{BEAT_INTERVAL, Clock, LONGEST_GAP};
pub(crate) use reader::{CATCH_UP, ClockReader, Pause};
pub(crate) use scales::{CalendarTime, RunningTime};
pub use scales::{ServedTime, Time};
