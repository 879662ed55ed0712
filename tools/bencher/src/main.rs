//! Measures a runtime's weights. `make weights` runs it.

use clap::Parser;
use frame_benchmarking_cli::PalletCmd;
use sp_runtime::traits::BlakeTwo256;
use std::process::ExitCode;

fn main() -> ExitCode {
    sp_tracing::try_init_simple();
    match PalletCmd::parse().run_with_spec::<BlakeTwo256, ()>(None) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("Error: {error}");
            ExitCode::FAILURE
        }
    }
}
