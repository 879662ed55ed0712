use crate::context::Context;
#[derive(clap::Subcommand)]
pub enum Command {}
pub async fn run(_: &Context, _: Command) -> anyhow::Result<()> { anyhow::bail!("not built yet") }
