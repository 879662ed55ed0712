//! The real binaries on a real node. Waiting for finality is most of their time, so each test
//! takes one chain through a whole story.

mod agents;
mod bonds;
mod calls;
mod checkpoints;
mod cluster;
mod consent;
mod deadlines;
mod faults;
mod hostile;
mod intercept;
mod leaving;
mod light;
mod meters;
mod nodeless;
mod nonces;
mod offline;
mod openapi;
mod outbox;
mod pace;
mod proxies;
mod reads;
mod receipts;
mod releases;
mod rules;
mod runtime;
mod secrets;
mod standby;
mod tiles;
mod typing;
mod vault;
