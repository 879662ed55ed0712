mod admin;
mod audit;
mod foreign;
pub mod mock;
mod paymaster;
mod replay;
mod sessions;
mod workers;
