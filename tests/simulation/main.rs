//! The real server and gateway on simulated time and a simulated network, in random scenes that a seed repeats.
//!
//! `SEEDS=0..20000 cargo test --release --test simulation` runs more, and `SEEDS=7` runs one.
//! `SCENE=turn` runs the written scenes that have this in their name.

#[macro_use]
mod seed;

mod frame_reader;
#[path = "../support/frames.rs"]
mod frames;
mod gateway;
mod heap;
mod network;
mod runner;
mod server;

#[test]
fn the_server_keeps_its_promises() {
    runner::check::<server::Scene>();
}

#[test]
fn the_gateway_delivers_what_its_relay_has_let_go_of() {
    runner::check::<gateway::Scene>();
}

#[test]
fn a_seed_gives_the_same_run_again() {
    runner::check_repeatable::<server::Scene>();
}
