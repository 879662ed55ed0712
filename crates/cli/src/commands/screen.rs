//! `agentkeys screen`.

use crate::{context::Context, files, output, parse};
use agentkeys_screen::{Screen, train};
use anyhow::{Context as _, Result};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Train a model on JSON Lines of {"text", "label"}
    #[command(after_help = "Example:\n  agentkeys screen train traffic.jsonl --out screen.model")]
    Train {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// Where to write the model
        #[arg(long)]
        out: PathBuf,
    },
    /// Measure accuracy on JSON Lines of {"text", "label", "source"}, leaving whole sources out
    #[command(after_help = "Example:\n  agentkeys screen evaluate traffic.jsonl")]
    Evaluate {
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// How many groups to deal the sources into
        #[arg(long, default_value_t = 5, value_parser = parse::number::<usize>)]
        folds: usize,
    },
}

#[derive(serde::Deserialize)]
struct Message {
    text: String,
    cost: Option<u32>,
}

fn examples(paths: &[PathBuf]) -> Result<Vec<train::Example>> {
    let mut all = Vec::new();
    for path in paths {
        let examples: Result<Vec<_>> =
            files::json_lines(&files::read_text(path, files::LARGE)?).collect();
        all.extend(examples.with_context(|| path.display().to_string())?);
    }
    Ok(all)
}

pub fn run(ctx: &Context, args: Args) -> Result<()> {
    match args.command {
        None => {
            let screen = Screen::new(&ctx.settings.worker.screen)?;
            for message in files::json_lines(&files::read_text(Path::new("-"), files::LARGE)?) {
                let Message { text, cost } = message?;
                output::json(&json!({ "flags": screen.judge(Some(&text), cost).flags }));
            }
        }
        Some(Command::Train { files, out }) => {
            let examples = examples(&files)?;
            let model = train::train(&examples)?;
            std::fs::write(&out, &model)
                .with_context(|| format!("cannot write {}", out.display()))?;
            output::object(
                ctx.json,
                &json!({ "model": out.display().to_string(), "examples": examples.len(), "bytes": model.len() }),
            );
        }
        Some(Command::Evaluate { files, folds }) => {
            match train::cross_validate(&examples(&files)?, folds)? {
                report if ctx.json => output::json(&report),
                report => report.to_string().lines().map(output::clean).for_each(output::line),
            }
        }
    }
    Ok(())
}
