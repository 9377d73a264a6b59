//! `--check`: tries all that a start needs, without serving or changing anything.

use super::{Program, listen::reserve};
use crate::{
    Hub,
    programs::{
        Failure,
        admin::Guard,
        print,
        process::{
            certificate::Certificate,
            problems::{Problems, Severity},
        },
        settings::{MetricsAt, Settings},
    },
};
use std::{io::ErrorKind, process::ExitCode};
use tokio::runtime;

/// A part's name, and what was found. It fails the check if it is an error.
pub(in crate::programs) type Finding = (&'static str, Result<String, Failure>);

/// Prints a line for each part.
pub(in crate::programs) fn check<P: Program>(
    settings: Result<Settings<P::Flags>, Failure>,
) -> Result<ExitCode, Failure> {
    let settings = settings?;
    let hub = Hub::new(P::config(&settings)?);
    let findings = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(examine::<P>(&settings, &hub));
    let mut code = ExitCode::SUCCESS;
    for (part, finding) in findings {
        match finding {
            Ok(text) => print(&format!("ok      {part}: {text}\n"))?,
            Err(cause) => {
                print(&format!("FAILED  {part}: {cause}\n"))?;
                code = ExitCode::FAILURE;
            }
        }
    }
    Ok(code)
}

async fn examine<P: Program>(settings: &Settings<P::Flags>, hub: &Hub) -> Vec<Finding> {
    let flags = &settings.server;
    let mut findings =
        vec![("settings", Ok("valid".into())), ("listen", check_port(&flags.listen).await)];
    if let MetricsAt::Address(address) = P::metrics_at(&settings.flags) {
        findings.push(("metrics", check_port(&address.to_string()).await));
    }
    if let Some(address) = flags.admin {
        let finding = match Guard::new(address, flags.admin_token_file.as_deref()) {
            Ok(_) => check_port(&address.to_string()).await,
            Err(cause) => Err(cause),
        };
        findings.push(("admin", finding));
    }
    if let Some(certificate) = Certificate::follow(flags).transpose() {
        findings.push(("certificate", certificate.and_then(|it| check_dates(&it))));
    }
    findings.extend(P::check(settings, hub).await);
    findings
}

async fn check_port(address: &str) -> Result<String, Failure> {
    match reserve(address).await {
        Ok(_) => Ok(format!("{address} is free")),
        Err(why) if why.kind() == ErrorKind::AddrInUse => Ok(format!("{address} is in use")),
        Err(why) => Err(format!("cannot listen on {}: {why}", address.escape_debug()).into()),
    }
}

fn check_dates(certificate: &Certificate) -> Result<String, Failure> {
    let problems = Problems::new();
    certificate.inspect(&problems);
    match problems.list().pop() {
        Some(problem) if problem.kind.severity() == Severity::Failure => Err(problem.cause.into()),
        Some(problem) => Ok(problem.cause),
        None => Ok("valid".into()),
    }
}
