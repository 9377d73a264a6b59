//! What the `transport` and `upstream` targets share.

pub mod choppy;
pub mod echo;
pub mod reference;

/// More than any input holds. Without it tungstenite would reserve whatever a header announces.
const ANNOUNCED_BYTES: usize = 1024 * 1024;
const HEAD_BYTES: usize = 16;
