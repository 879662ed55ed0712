//! One detector for each flag.

pub mod cost;
pub mod gibberish;
pub mod injection;
pub mod spam;
