//! Compiles the runtime to Wasm.

#[cfg(not(feature = "std"))]
fn main() {}

#[cfg(feature = "std")]
fn main() {
    use substrate_wasm_builder::WasmBuilder;

    prepare_environment();
    // Turning the feature on for the Wasm alone spares `make weights` a second native build of the SDK.
    println!("cargo::rerun-if-env-changed=AGENTKEYS_BENCHMARK_WASM");
    if std::env::var_os("AGENTKEYS_BENCHMARK_WASM").is_some() {
        WasmBuilder::init_with_defaults()
            .enable_feature("runtime-benchmarks")
            .set_file_name("benchmarks.rs")
            .build();
    }
    WasmBuilder::build_using_defaults();
    #[cfg(feature = "upgrade-fixture")]
    WasmBuilder::init_with_defaults()
        .enable_feature("next-version")
        .set_file_name("next.rs")
        .build();
}

/// The Wasm builder takes these settings only from the environment.
#[cfg(feature = "std")]
#[allow(unsafe_code)]
fn prepare_environment() {
    use std::{env, path::Path, process::Command};

    let set_default = |name: &str, value: &std::ffi::OsStr| {
        if env::var_os(name).is_none() {
            // SAFETY: the build script has started no other thread.
            unsafe { env::set_var(name, value) }
        }
    };
    let output = |program: &str, args: &[&str]| {
        let output = Command::new(program).args(args).output();
        output.map(|out| String::from_utf8_lossy(&out.stdout).into_owned()).unwrap_or_default()
    };

    // With the target folder outside the checkout, the builder would not find the lock file.
    let workspace = Path::new(&env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default()).join("..");
    if workspace.join("Cargo.lock").exists() {
        set_default("WASM_BUILD_WORKSPACE_HINT", workspace.as_os_str());
    }

    // `scripts/setup.sh` links this toolchain where rustup cannot install the Wasm target.
    let rustc = env::var("RUSTC").unwrap_or_else(|_| "rustc".into());
    let libs = output(&rustc, &["--print", "target-libdir", "--target", "wasm32v1-none"]);
    if !Path::new(libs.trim()).exists()
        && output("rustup", &["toolchain", "list"]).contains("agentkeys-wasm")
    {
        set_default("WASM_BUILD_TOOLCHAIN", "agentkeys-wasm".as_ref());
    }
}
