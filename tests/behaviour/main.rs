//! What clients, relays and operators see. One binary, so that it links once.

#[path = "../support/client.rs"]
mod client;
#[path = "../support/frames.rs"]
mod frames;
mod harness;
#[cfg(feature = "nats")]
mod nats;
mod script;
mod scripted_link;
mod scripted_upstream;

mod accepted_work;
mod addresses_and_bans;
mod admin;
mod backend_errors;
mod backlogs;
mod bots;
mod catalog_stability;
#[cfg(unix)]
mod check_flag;
#[cfg(feature = "nats")]
mod cluster;
#[cfg(feature = "nats")]
mod cluster_faults;
#[cfg(feature = "nats")]
mod cluster_model;
#[cfg(feature = "nats")]
mod cluster_promise;
mod config_file;
mod configuration;
mod contract;
mod deadlines;
#[cfg(unix)]
mod deployment;
mod echo_binary;
mod escalation;
mod forwarding;
mod gateway;
mod handler_faults;
mod http;
mod layout;
#[cfg(unix)]
mod log_targets;
mod login;
mod memory_budget;
mod message_rules;
mod our_client;
mod pacing;
#[cfg(unix)]
mod people;
#[cfg(unix)]
mod problems;
mod properties;
mod proxying;
mod pushes;
mod real_networks;
mod reconnecting;
mod redelivery;
mod relay_example;
mod schema;
mod second_login;
mod server_pauses;
mod shutdown;
#[cfg(target_os = "linux")]
mod sockets;
#[cfg(unix)]
mod state_file;
mod steering;
