//! `agentkeys leave`.

use super::prices;
use crate::context::{Affects, Context};
use crate::{login::Login, output};
use agentkeys_client::{Call, Event};
use anyhow::{Context as _, Result, ensure};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// Leave although the home worker may hold secrets. They stay there until its operator purges them
    #[arg(long)]
    keep_secrets: bool,
}

pub async fn run(ctx: &Context, Args { keep_secrets }: Args) -> Result<()> {
    let (state, owner) = (ctx.state().await?, ctx.account()?);
    ctx.needs_later_pallet("does not let a master leave").await?;
    let (master, sessions) = (state.master(owner).await?, state.grants(Some(owner)).await?.len());
    ensure!(
        sessions == 0,
        "this master still has sessions ({sessions}); revoke them with `agentkeys session revoke --all`, and allow its worker a few blocks to close them"
    );
    if master.home.is_some() && !keep_secrets {
        let login = Login::master(ctx, None);
        let services = login.services().await.context(
            "cannot tell whether the home worker holds secrets; --keep-secrets leaves regardless",
        )?;
        ensure!(
            services.is_empty(),
            "the home worker still holds secrets for: {}. Remove them with `agentkeys credential delete`, or pass --keep-secrets",
            services.join(", ")
        );
        // Best effort: an earlier worker has none, and its operator can purge them.
        if let Ok(prices) = login.prices().await
            && !prices.is_empty()
        {
            login.set_prices(&prices::change(&prices, false)).await?;
        }
    }
    let receipt = ctx.submit(Call::Leave {}, Affects::Nobody).await?;
    let refund = receipt.events.iter().find_map(|event| match event {
        Event::MasterLeft { refund, .. } => Some(*refund),
        _ => None,
    });
    let refund = refund.context("the chain took the call, and did not say what it refunded")?;
    if ctx.json {
        output::json(&json!({ "block": receipt.block, "refund": refund.to_string() }));
    } else {
        let refund = ctx.notation().await?.token.show(refund);
        ctx.done(&receipt, format_args!("Left, with a refund of {refund}."));
    }
    Ok(())
}
