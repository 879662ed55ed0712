//! An Aura and GRANDPA node for the AgentKeys runtime.

#![allow(clippy::result_large_err, reason = "the SDK's error types are large")]

mod chains;
mod cli;
mod consensus;
mod pacing;
mod service;
mod types;

fn main() -> std::process::ExitCode {
    match cli::run() {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {error}");
            std::process::ExitCode::FAILURE
        }
    }
}
