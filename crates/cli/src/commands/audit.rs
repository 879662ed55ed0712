//! `agentkeys audit`: export the log, prove an export whole, and report on a period. None needs a key.

pub mod history;
pub mod printer;

use crate::{context::Context, files, output, parse};
use agentkeys_auditor::{Error, Problem, Report, Scope, Verdict};
use anyhow::{Context as _, Result, bail, ensure};
use history::{Source, Spinner, advise};
use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the audit log as JSON Lines: all of it, or that of a --master or a --session
    #[command(after_help = "Example:\n  agentkeys audit export --master //Alice > alice.jsonl")]
    Export {
        /// Up to this finalized block [default: the latest]
        #[arg(long, value_name = "N", value_parser = parse::number::<u64>)]
        block: Option<u64>,
        #[command(flatten)]
        source: Source,
    },
    /// Check that an export is whole and unaltered, or that the chain saw every read in a daemon's log
    #[command(
        after_help = "Examples:\n  agentkeys audit verify alice.jsonl\n  agentkeys audit verify ~/.agentkeys/mcp-audit.jsonl"
    )]
    Verify {
        /// The export or log, of at most 2 GiB; - for standard input
        file: PathBuf,
        #[command(flatten)]
        source: Source,
    },
    /// Sum up violations, abuse, offenders, overrides and cost, for the whole chain
    #[command(after_help = "Example:\n  agentkeys audit report --since 7d --html > week.html")]
    Report {
        /// From this time on: a time ago, or a date
        #[arg(long, value_name = "TIME", value_parser = parse::moment, default_value = "7d")]
        since: u64,
        /// Before this time [default: now]
        #[arg(long, value_name = "TIME", value_parser = parse::moment)]
        until: Option<u64>,
        /// Print one HTML file, with charts
        #[arg(long)]
        html: bool,
        #[command(flatten)]
        source: Source,
    },
}

fn describe(problem: &Problem) -> String {
    let line = problem.line.map(|line| format!("line {line}"));
    let session = problem.session_id.as_ref().map(|id| format!("session {id}"));
    let subject = session.or_else(|| Some(format!("master {}", problem.master.as_ref()?)));
    output::clean(
        &subject
            .into_iter()
            .chain(line)
            .chain([problem.message.clone()])
            .collect::<Vec<_>>()
            .join(": "),
    )
}

fn summary(Verdict { of, .. }: &Verdict) -> String {
    let (block, hash) = (of.block, &of.block_hash);
    format!(
        "Scope: {}. Block: {block} ({hash}). Records: {}. Sessions: {}.",
        of.scope, of.records, of.sessions
    )
}

async fn export(ctx: &Context, block: Option<u64>, source: Source) -> Result<()> {
    let scope =
        ctx.session.map(Scope::Session).or(ctx.master.map(Scope::Master)).unwrap_or(Scope::All);
    let history = source.open(ctx, &Spinner::default()).await?;
    let verdict = match agentkeys_auditor::export(
        &history,
        scope,
        block,
        &mut BufWriter::new(std::io::stdout()),
    )
    .await
    {
        Err(Error::Io(error)) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
        other => other.map_err(|error| advise(error, |_| "An export needs every block.".into()))?,
    };
    if let Some(problem) = verdict.problems.first() {
        bail!(
            "the export does not match the chain's state; try it with --scan\n{}",
            describe(problem)
        );
    }
    output::note(format_args!("Exported. {}", summary(&verdict)));
    Ok(())
}

async fn verify(ctx: &Context, file: &Path, source: Source) -> Result<()> {
    let text = files::read_text(file, files::LARGE)?;
    let history = source.open(ctx, &Spinner::default()).await?;
    let verdict = agentkeys_auditor::verify(&history, text.as_bytes()).await;
    drop(history);
    let verdict = verdict.map_err(|error| {
        advise(error, |_| "Some of the log's reads are in no later block.".into())
    });
    let verdict = verdict.with_context(|| format!("cannot verify {}", file.display()))?;
    let (is_export, ok) = (verdict.of.file == "export", verdict.problems.is_empty());
    if ctx.json {
        let mut answer = serde_json::to_value(&verdict)?;
        answer["ok"] = ok.into();
        output::json(&answer);
    } else {
        output::line(summary(&verdict));
        verdict.problems.iter().map(describe).for_each(output::line);
        if ok {
            output::line(if is_export {
                "The export is whole and unaltered."
            } else {
                "The chain saw every read in the log."
            });
        }
    }
    ensure!(
        ok,
        if is_export {
            "the export is not the chain's log"
        } else {
            "the log does not match the chain"
        }
    );
    Ok(())
}

fn print_report(report: &Report) {
    output::line(report.headline());
    for section in report.sections() {
        output::line(format_args!("\n{}", section.title));
        let lines = if section.rows.is_empty() {
            vec!["None.".into()]
        } else {
            output::columns(section.columns, &section.rows)
        };
        lines.iter().for_each(|line| output::line(format_args!("  {line}")));
    }
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    match command {
        Command::Export { block, source } => export(ctx, block, source).await,
        Command::Verify { file, source } => verify(ctx, &file, source).await,
        Command::Report { since, until, html, source } => {
            ensure!(!(ctx.json && html), "choose one of --json and --html");
            if ctx.session.is_some() || ctx.master.is_some() {
                output::note(
                    "A report covers every session and master. `agentkeys usage` shows those of one.",
                );
            }
            let history = source.open(ctx, &Spinner::default()).await?;
            let report = Report::build(&history, since, until.unwrap_or_else(parse::now)).await;
            let report = report.map_err(|error| {
                advise(error, |_| "For what is kept, use a later --since.".into())
            })?;
            match (ctx.json, html) {
                (true, _) => output::json(&report),
                (_, true) => output::line(report.to_html()),
                _ => print_report(&report),
            }
            Ok(())
        }
    }
}
