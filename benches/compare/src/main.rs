//! Measures sovereign-echo beside raw echo servers, and prints Markdown. Run it with `scripts/compare`.

mod chart;
mod fan_out;
#[path = "../../../tests/support/frames.rs"]
mod frames;
mod interference;
mod listen;
mod load;
mod peers;
mod process;
mod proxies;
mod samples;
mod tables;
mod tls;

use clap::{Parser, Subcommand, ValueEnum};
use std::{net::SocketAddr, path::PathBuf};

#[derive(Parser)]
#[command(name = "scripts/compare")]
struct Flags {
    /// The tables to measure [default: all]
    tables: Vec<Table>,
    /// How often each figure is measured
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Measure only this row of the echo table
    #[arg(long, value_name = "LABEL")]
    work: Option<String>,
    /// Draw the echo table into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    Echo,
    Handshakes,
    Memory,
    Rejection,
    Interference,
    Scale,
    Gateway,
}

/// What this program does as its own child.
#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Peer { peer: peers::Peer },
    #[command(hide = true)]
    FanOut,
    #[command(hide = true)]
    Flood { address: SocketAddr, bytes: usize },
    #[command(hide = true)]
    Spin,
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let flags = Flags::parse();
    rlimit::increase_nofile_limit(u64::MAX).expect("the descriptor limit can be raised");
    match flags.role {
        Some(Role::Peer { peer }) => peers::serve(peer).await,
        Some(Role::FanOut) => fan_out::serve().await,
        Some(Role::Flood { address, bytes }) => interference::flood(address, bytes).await,
        Some(Role::Spin) => interference::spin(),
        None => measure(&flags).await,
    }
}

async fn measure(flags: &Flags) {
    let rounds = flags.rounds.into();
    for table in if flags.tables.is_empty() { Table::value_variants() } else { &flags.tables } {
        match table {
            Table::Echo => {
                tables::echo(rounds, flags.work.as_deref(), flags.chart.as_deref()).await
            }
            Table::Handshakes => tables::handshakes(rounds).await,
            Table::Memory => tables::memory().await,
            Table::Rejection => tables::rejection(rounds).await,
            Table::Interference => tables::interference(rounds).await,
            Table::Scale => tables::scale(rounds).await,
            Table::Gateway => tables::gateway(rounds).await,
        }
    }
}
