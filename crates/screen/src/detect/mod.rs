//! One detector for each flag, and the network behind one of them.

pub mod cost;
pub mod gibberish;
pub mod injection;
pub mod network;
pub mod spam;
