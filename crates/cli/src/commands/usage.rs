use crate::context::Context;
#[derive(clap::Args)]
pub struct Args {}
pub async fn run(_: &Context, _: Args) -> anyhow::Result<()> { anyhow::bail!("not built yet") }
