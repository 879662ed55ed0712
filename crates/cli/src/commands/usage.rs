//! `agentkeys usage`: audit rows from the chain. It needs no key.

mod sums;

use super::audit::history::{Source, Spinner, advise};
use super::audit::printer::{Format, Printer};
use super::session::find;
use crate::{context::Context, output, parse};
use agentkeys_auditor::{Cursor, Error, Filter, History, Kind, Tier};
use agentkeys_client::{Account, Error as ChainError, hex32};
use anyhow::{Result, ensure};
use futures::TryStreamExt;
use std::{io::IsTerminal, num::NonZeroUsize, time::Duration};

const EXAMPLES: &str = "--session and --master narrow the rows too.

Examples:
  agentkeys usage --since 1h
  agentkeys usage --by session --since 30d
  agentkeys usage --kind refused --follow
  agentkeys usage --master //Alice --service open-router --csv > usage.csv";

/// While following, a node that finalizes nothing for this long is connected to afresh.
const PATIENCE: Duration = Duration::from_secs(60);
const PATIENCE_BLOCKS: u32 = 10;
const RETRY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only this agent's sessions
    #[arg(long, value_name = "ADDRESS", value_parser = parse::account)]
    agent: Option<Account>,
    /// Only this service
    #[arg(long, value_parser = parse::trimmed)]
    service: Option<String>,
    /// Only this action, such as read, rate_limit_exceeded or flagged
    #[arg(long)]
    action: Option<String>,
    /// Only served, refused, notice, breach, admin or event
    #[arg(long, value_parser = parse::variant::<Kind>)]
    kind: Option<Kind>,
    /// Only event, for rows on chain, or checkpoint, for leaves of workers' logs
    #[arg(long, value_parser = parse::variant::<Tier>)]
    tier: Option<Tier>,
    /// Other events too: breaches, admin actions, sessions, fees
    #[arg(long)]
    all: bool,
    /// From this time on: a time ago such as 7d, or a date
    #[arg(long, value_name = "TIME", value_parser = parse::moment)]
    since: Option<u64>,
    /// Before this time
    #[arg(long, value_name = "TIME", value_parser = parse::moment)]
    until: Option<u64>,
    /// From this block on
    #[arg(long, value_name = "N", value_parser = parse::number::<u64>)]
    from_block: Option<u64>,
    /// At most this many rows
    #[arg(long, value_name = "N", value_parser = parse::number::<NonZeroUsize>)]
    limit: Option<NonZeroUsize>,
    /// The rows that follow this one: the next page
    #[arg(long, value_name = "BLOCK-EVENT")]
    after: Option<Cursor>,
    /// Newest first
    #[arg(long)]
    newest: bool,
    /// Go on printing rows as they become final; with --json, one object a line
    #[arg(long, short, conflicts_with_all = ["newest", "until"])]
    follow: bool,
    /// Sum the calls, with their tokens and their money, by this
    #[arg(long, ignore_case = true, conflicts_with_all = ["action", "kind", "all", "limit", "after", "newest", "follow"])]
    by: Option<sums::By>,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long)]
    csv: bool,
    #[command(flatten)]
    source: Source,
}

/// Prints what matches, and leaves a filter for what comes after, even if it fails half-way.
async fn print(
    history: &History,
    filter: &mut Filter,
    printer: &mut Printer,
    spinner: &Spinner,
) -> Result<(), Error> {
    let (mut rows, shares_terminal) =
        (history.rows(filter.clone()).await?, std::io::stdout().is_terminal());
    while let Some(row) = rows.try_next().await? {
        if shares_terminal {
            spinner.clear();
        }
        printer.print(&row);
        (filter.after, filter.limit) = (Some(row.cursor()), filter.limit.map(|left| left - 1));
    }
    spinner.clear();
    Ok(())
}

/// Prints each block's rows once it is final, until the limit is reached or something fails.
async fn follow(
    history: &History,
    filter: &mut Filter,
    printer: &mut Printer,
    spinner: &Spinner,
) -> Result<(), Error> {
    let mut finalized = history.chain().follow().await?;
    while filter.limit != Some(0) {
        let head = history.chain().within(PATIENCE_BLOCKS, PATIENCE, finalized.next()).await;
        let head = head.ok_or(ChainError::Timeout("a new finalized block"))??;
        filter.to_block = Some(head);
        print(history, filter, printer, spinner).await?;
        filter.from_block = filter.from_block.max(Some(head + 1));
    }
    Ok(())
}

/// Whether connecting again may cure an error.
fn may_pass(error: &Error) -> bool {
    match error {
        Error::Chain(ChainError::Unsupported(_) | ChainError::TooLarge) => false,
        other => matches!(other, Error::Chain(_) | Error::Auditor { .. }),
    }
}

pub async fn run(ctx: &Context, args: Args) -> Result<()> {
    ensure!(!(ctx.json && args.csv), "choose one of --json and --csv");
    let format = match (args.csv, ctx.json, args.follow) {
        (true, ..) => Format::Csv,
        (_, true, true) => Format::JsonLines,
        (_, true, false) => Format::JsonArray,
        (_, false, _) => Format::Table,
    };
    let mut filter = Filter::default();
    (filter.master, filter.tier) = (ctx.master()?, args.tier);
    (filter.agent, filter.service, filter.action) = (args.agent, args.service, args.action);
    (filter.kind, filter.all, filter.newest) = (args.kind, args.all, args.newest);
    (filter.since, filter.until, filter.from_block) = (args.since, args.until, args.from_block);
    (filter.after, filter.limit) = (args.after, args.limit.map(NonZeroUsize::get));
    let explain =
        |error| advise(error, |kept| format!("For what is kept, add --from-block {kept}."));
    let spinner = Spinner::default();
    let mut history = args.source.open(ctx, &spinner).await?;
    let session = find::in_history(ctx, &history, &filter).await;
    let session = session.map_err(|error| error.downcast().map_or_else(|other| other, explain))?;
    filter.session = session.as_ref().map(hex32);
    if let Some(by) = args.by {
        return sums::print(ctx, &history, filter, (by, args.csv), explain).await;
    }
    let mut printer = Printer::new(format, history.chain().notation().await?.token.clone());
    if !args.follow {
        print(&history, &mut filter, &mut printer, &spinner).await.map_err(explain)?;
    }
    while args.follow
        && let Err(error) = follow(&history, &mut filter, &mut printer, &spinner).await
    {
        if !may_pass(&error) {
            return Err(explain(error));
        }
        output::note(output::clean(&format!("Connecting again: {error}")));
        let genesis = history.chain().genesis();
        history = loop {
            tokio::time::sleep(RETRY).await;
            if let Ok(history) = args.source.open(ctx, &spinner).await {
                break history;
            }
        };
        ensure!(history.chain().genesis() == genesis, "the node now runs another chain");
    }
    printer.finish();
    if let (Some(0), Some(last)) = (filter.limit, filter.after) {
        output::note(format_args!("For the next page, add --after {last}."));
    }
    Ok(())
}
