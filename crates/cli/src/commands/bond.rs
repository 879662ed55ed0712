//! `agentkeys bond`.

use super::{admin::Reason, paymaster::Amount};
use crate::context::{Affects, Context};
use crate::{output, parse};
use agentkeys_client::{Account, Block, Call, Error, Event, Notation, Receipt, audit_id};
use agentkeys_limits::AuditId;
use anyhow::{Context as _, Result, bail, ensure};
use clap::ArgAction::Set;
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Whose {
    /// The worker's address [default: the one whose key or operator the key is]
    #[arg(long = "for", value_name = "WORKER", value_parser = parse::account)]
    address: Option<Account>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Hold funds as a worker's bond (its key or its operator)
    #[command(after_help = "Example:\n  agentkeys bond add 1000AKEY --key //One")]
    Add {
        #[command(flatten)]
        amount: Amount,
        #[command(flatten)]
        whose: Whose,
    },
    /// Begin to withdraw from a bond. Once that has waited, run it again to get the funds
    #[command(after_help = "Example:\n  agentkeys bond withdraw 100AKEY --key //One")]
    Withdraw {
        /// Tokens, such as 1.5 or 2 AKEY [default: collect what has waited, or else all]
        #[arg(value_name = "AMOUNT", num_args = 1..=2, action = Set, allow_negative_numbers = true)]
        amount: Option<Vec<String>>,
        #[command(flatten)]
        whose: Whose,
    },
    /// Show a worker's bond, its unclaimed lies and its slashes
    #[command(after_help = "Example:\n  agentkeys bond show //One")]
    Show {
        /// The worker's address [default: the one whose key or operator the key is]
        #[arg(value_name = "WORKER", value_parser = parse::account)]
        address: Option<Account>,
    },
    /// Turn a worker's proved lies into slashes. It is free, and the reporter gets a part
    #[command(after_help = "Example:\n  agentkeys bond claim //One --key //Charlie")]
    Claim {
        #[arg(value_name = "WORKER", value_parser = parse::account)]
        address: Account,
    },
    /// Cancel a pending slash (admin)
    #[command(
        after_help = "Example:\n  agentkeys bond cancel //One 0 --reason 'stolen key' --key //Alice"
    )]
    Cancel {
        #[arg(value_name = "WORKER", value_parser = parse::account)]
        address: Account,
        /// Its id, from `agentkeys bond show`
        #[arg(value_parser = parse::number::<u32>)]
        id: u32,
        #[command(flatten)]
        why: Reason,
    },
    /// Change the chain's minimum bond, or how long slashes are pending (admin)
    #[command(
        after_help = "Example:\n  agentkeys bond set --minimum 1000AKEY --reason launch --key //Alice"
    )]
    Set {
        /// The least bond of a worker that is to have new masters
        #[arg(long, value_name = "AMOUNT", num_args = 1..=2, action = Set, allow_negative_numbers = true)]
        minimum: Option<Vec<String>>,
        /// How long the admin has to cancel a slash
        #[arg(long, value_name = "TIME", value_parser = parse::secs, required_unless_present = "minimum")]
        slash_delay: Option<u64>,
        #[command(flatten)]
        why: Reason,
    },
}

/// The latest finalized block, if its runtime has bonds.
pub async fn state(ctx: &Context) -> Result<Block> {
    let state = ctx.state().await?;
    ensure!(state.has_bonds(), "this chain's runtime has no bonds; it needs pallet-worker-bond");
    Ok(state)
}

/// An amount for people, or for JSON in the smallest unit.
pub fn shown(ctx: &Context, notation: &Notation, units: u128) -> String {
    if ctx.json { units.to_string() } else { notation.token.show(units) }
}

async fn worker(ctx: &Context, state: &Block, named: Option<Account>) -> Result<Account> {
    if let Some(named) = named {
        return Ok(named);
    }
    let (me, workers) = (ctx.account()?, state.workers().await?);
    let own = workers.iter().filter(|(_, entry)| entry.key == me || entry.operator == me);
    match Vec::from_iter(own)[..] {
        [(worker, _)] => Ok(*worker),
        // A bond outlasts its worker's place in the registry.
        [] if !state.stakes(me).await?.is_empty() => Ok(me),
        [] => bail!("this key is no worker's key or operator; name a worker that it has backed"),
        _ => bail!("this key is the operator of several workers; name one"),
    }
}

async fn show(ctx: &Context, state: &Block, worker: Account) -> Result<()> {
    let (stakes, charges, slashes, bonds, faults, (minimum, slash_delay_secs)) = tokio::try_join!(
        state.stakes(worker),
        state.charges(worker),
        state.slashes(worker),
        state.bonds(),
        state.worker_faults(),
        state.bond_terms()
    )?;
    let notation = ctx.notation().await?;
    let (amount, address) = (|units| shown(ctx, notation, units), |who| notation.address(who));
    let record = |epoch, seq| audit_id(&AuditId { worker: address(worker), epoch, seq });
    let lost_epochs = faults.get(&worker).map_or(0, |faults| faults.lost_epochs);
    let mut object = json!({
        "worker": address(worker),
        "bond": amount(bonds.get(&worker).copied().unwrap_or(0)),
        "withdrawing": amount(stakes.iter().map(|stake| stake.leaving).sum()),
        "required": amount(minimum.saturating_mul(u128::from(lost_epochs) + 1)),
        "lost_epochs": lost_epochs,
        "slash_delay_secs": slash_delay_secs,
    });
    let backers = stakes.iter().map(|it| {
        json!({
            "backer": address(it.backer), "active": amount(it.active), "withdrawing": amount(it.leaving),
            "free_at": (it.leaving > 0).then_some(it.free_at),
        })
    });
    let unclaimed = charges.iter().map(|it| {
        json!({ "fault": it.fault, "audit_id": record(it.epoch, it.seq), "master": it.owner.map(address) })
    });
    let slashes = slashes.iter().map(|(id, it)| {
        json!({
            "id": id, "status": it.state, "fault": it.fault, "amount": amount(it.amount), "due_at": it.due,
            "audit_id": record(it.audit_id.epoch, it.audit_id.seq), "master": it.owner.map(address),
            "reporter": address(it.reporter),
        })
    });
    let lists: [(_, &[&str], Vec<Value>); 3] = [
        ("backers", &["backer", "active", "withdrawing", "free_at"], backers.collect()),
        ("unclaimed", &["fault", "master", "audit_id"], unclaimed.collect()),
        ("slashes", &["id", "status", "fault", "amount", "due_at", "master"], slashes.collect()),
    ];
    if ctx.json {
        object["token"] = json!(notation.token);
        lists.into_iter().for_each(|(name, _, items)| object[name] = items.into());
        output::json(&object);
        return Ok(());
    }
    output::object(false, &object);
    for (name, fields, items) in lists {
        output::line(format_args!("\n{name}:{}", if items.is_empty() { " none" } else { "" }));
        if !items.is_empty() {
            output::list(false, fields, &items, "");
        }
    }
    Ok(())
}

async fn withdraw(
    ctx: &Context,
    state: &Block,
    worker: Account,
    amount: Option<Vec<String>>,
) -> Result<()> {
    let me = ctx.account()?;
    let own = state.stakes(worker).await?.into_iter().find(|stake| stake.backer == me);
    let own = own.context("this key has nothing in that worker's bond")?;
    let token = &ctx.notation().await?.token;
    let call = match amount {
        Some(words) => Call::WithdrawBond { worker, amount: ctx.units(&words).await? },
        None if own.leaving == 0 => Call::WithdrawBond { worker, amount: own.active },
        None if own.free_at <= state.time().await? => Call::ReleaseBond { worker },
        None => bail!(
            "{} is waiting until {}; run this again then. Withdrawing more would start the wait again",
            token.show(own.leaving),
            output::time(own.free_at)
        ),
    };
    let receipt = ctx.submit(call, Affects::Nobody).await?;
    let said = receipt.events.iter().find_map(|event| match *event {
        Event::BondWithdrawing { amount, free_at, .. } => Some(format!(
            "{} can be slashed until {}. Run `agentkeys bond withdraw` then to get it.",
            token.show(amount),
            output::time(free_at)
        )),
        Event::BondReleased { amount, .. } => Some(format!("{} is free.", token.show(amount))),
        _ => None,
    });
    ctx.done(&receipt, said.unwrap_or_default());
    Ok(())
}

/// Claims all that the day's cap allows.
async fn claim(ctx: &Context, state: &Block, worker: Account) -> Result<()> {
    let (open, mut claimed) = (state.charges(worker).await?.len(), Vec::<Receipt>::new());
    ensure!(
        open > 0,
        "that worker has no lie that is proved and unclaimed; see `agentkeys bond show`"
    );
    ensure!(!state.stakes(worker).await?.is_empty(), "that worker has no bond to slash");
    while claimed.len() < open {
        match ctx.submit(Call::ClaimSlash { worker }, Affects::Nobody).await {
            Ok(receipt) => claimed.push(receipt),
            Err(error) if claimed.is_empty() => return Err(error),
            Err(error) => {
                if !matches!(error.downcast_ref(), Some(Error::Rejected { name, .. }) if name == "NothingToClaim")
                {
                    output::note(format_args!("Not all were claimed: {error:#}"));
                }
                break;
            }
        }
    }
    let notation = ctx.notation().await?;
    let row = |event: &Event| match *event {
        Event::SlashPending { id, fault, owner, amount, due, .. } => Some(json!({
            "id": id, "fault": fault, "amount": shown(ctx, notation, amount), "due_at": due,
            "master": owner.map(|owner| notation.address(owner)),
        })),
        _ => None,
    };
    let rows = Vec::from_iter(claimed.iter().flat_map(|receipt| &receipt.events).filter_map(row));
    output::list(ctx.json, &["id", "fault", "amount", "due_at", "master"], &rows, "");
    Ok(())
}

pub async fn run(ctx: &Context, command: Command) -> Result<()> {
    let state = &state(ctx).await?;
    let (call, route, done) = match command {
        Command::Show { address } => {
            return show(ctx, state, worker(ctx, state, address).await?).await;
        }
        Command::Claim { address } => return claim(ctx, state, address).await,
        Command::Withdraw { amount, whose } => {
            return withdraw(ctx, state, worker(ctx, state, whose.address).await?, amount).await;
        }
        Command::Add { amount, whose } => {
            let (worker, amount) =
                (worker(ctx, state, whose.address).await?, ctx.units(&amount.words).await?);
            let receipt = ctx.submit(Call::AddBond { worker, amount }, Affects::Nobody).await?;
            ctx.done(
                &receipt,
                format_args!("Bonded {}.", ctx.notation().await?.token.show(amount)),
            );
            return Ok(());
        }
        Command::Cancel { address: worker, id, why } => (
            Call::CancelSlash { worker, id, reason: why.reason.into() },
            why.route,
            "The slash is cancelled.",
        ),
        Command::Set { minimum: words, slash_delay, why } => {
            let (mut minimum, delay) = state.bond_terms().await?;
            if let Some(words) = words {
                minimum = ctx.units(&words).await?;
            }
            let (slash_delay_secs, reason) = (slash_delay.unwrap_or(delay), why.reason.into());
            (
                Call::SetBondTerms { minimum, slash_delay_secs, reason },
                why.route,
                "The terms have changed.",
            )
        }
    };
    if let Some(receipt) = route.take(ctx, call, Affects::Nobody).await? {
        ctx.done(&receipt, done);
    }
    Ok(())
}
