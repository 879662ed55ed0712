mod bonds;
pub mod mock;
mod models;
mod sizes;
mod slashes;
