//! Measures sovereign-echo beside other servers, and prints Markdown. Run it with `scripts/compare`.

mod chart;
mod counts;
mod fan_out;
#[path = "../../../tests/support/frames.rs"]
mod frames;
mod interference;
mod jetstream;
mod kept;
mod listen;
mod load;
mod peers;
mod process;
mod proxies;
mod pushes;
mod samples;
mod tables;
mod tls;

use clap::{Parser, Subcommand, ValueEnum};
use std::{net::SocketAddr, path::PathBuf, process::ExitCode};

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
    /// Only count our own instructions, and fail if they are a tenth above this page's table
    #[arg(long, value_name = "FILE", conflicts_with = "tables")]
    check_counts: Option<PathBuf>,
    /// Where callgrind's profiles of our programs are left, numbered by row
    #[arg(long, value_name = "FOLDER", default_value = "target/compare")]
    profiles: PathBuf,
    #[command(subcommand)]
    role: Option<Role>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Table {
    Counts,
    Echo,
    Handshakes,
    Memory,
    Rejection,
    Interference,
    Scale,
    FanOut,
    Gateway,
    Kept,
}

/// What this program does as its own child.
#[derive(Subcommand)]
enum Role {
    #[command(hide = true)]
    Peer { peer: peers::Peer },
    #[command(hide = true)]
    GroupRelay,
    #[command(hide = true)]
    PushingRelay,
    #[command(hide = true)]
    Flood { address: SocketAddr, bytes: usize },
    #[command(hide = true)]
    Spin,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let flags = Flags::parse();
    rlimit::increase_nofile_limit(u64::MAX).expect("the descriptor limit can be raised");
    match flags.role {
        Some(Role::Peer { peer }) => peers::serve(peer).await,
        Some(Role::GroupRelay) => fan_out::serve().await,
        Some(Role::PushingRelay) => pushes::serve().await,
        Some(Role::Flood { address, bytes }) => interference::flood(address, bytes).await,
        Some(Role::Spin) => interference::spin(),
        None => match &flags.check_counts {
            Some(page) => return counts::check(page, &flags.profiles).await,
            None => measure(&flags).await,
        },
    }
    ExitCode::SUCCESS
}

async fn measure(flags: &Flags) {
    let rounds = flags.rounds.into();
    for table in if flags.tables.is_empty() { Table::value_variants() } else { &flags.tables } {
        match table {
            Table::Counts => counts::table(&flags.profiles).await,
            Table::Echo => {
                tables::echo(rounds, flags.work.as_deref(), flags.chart.as_deref()).await
            }
            Table::Handshakes => tables::handshakes(rounds).await,
            Table::Memory => tables::memory().await,
            Table::Rejection => tables::rejection(rounds).await,
            Table::Interference => tables::interference(rounds).await,
            Table::Scale => tables::scale(rounds).await,
            Table::FanOut => tables::fan_out(rounds).await,
            Table::Gateway => tables::gateway(rounds).await,
            Table::Kept => kept::table(rounds).await,
        }
    }
}
