//! Variables that choose what code a program runs, or where its traffic goes. No list of them is
//! complete: this one has those of the loader, of shells and of common runtimes.

const PREFIXES: [&str; 5] = ["LD_", "DYLD_", "AGENTKEYS_", "GIT_CONFIG", "NPM_CONFIG_"];
const NAMES: &str = "PATH HOME SHELL IFS BASH_ENV SHELLOPTS BASHOPTS PS4 PROMPT_COMMAND ZDOTDIR \
    EDITOR VISUAL PAGER BROWSER XDG_CONFIG_HOME GCONV_PATH GLIBC_TUNABLES LOCPATH HOSTALIASES \
    NODE_OPTIONS NODE_PATH NODE_EXTRA_CA_CERTS NODE_TLS_REJECT_UNAUTHORIZED BUN_OPTIONS \
    PYTHONPATH PYTHONHOME PYTHONSTARTUP PYTHONUSERBASE PYTHONWARNINGS PYTHONBREAKPOINT \
    PERL5OPT PERL5LIB PERLLIB RUBYOPT RUBYLIB PHPRC PHP_INI_SCAN_DIR LUA_INIT \
    JAVA_TOOL_OPTIONS JDK_JAVA_OPTIONS _JAVA_OPTIONS CLASSPATH DOTNET_STARTUP_HOOKS \
    GOFLAGS RUSTC_WRAPPER GIT_SSH GIT_SSH_COMMAND GIT_ASKPASS GIT_EXEC_PATH SSH_ASKPASS \
    HTTP_PROXY HTTPS_PROXY ALL_PROXY NO_PROXY OPENSSL_CONF OPENSSL_MODULES SSL_CERT_FILE \
    SSL_CERT_DIR SSLKEYLOGFILE CURL_CA_BUNDLE REQUESTS_CA_BUNDLE";

/// Case is ignored, as several of the programs that read them ignore it.
pub fn is_hazard(name: &str) -> bool {
    let name = name.to_ascii_uppercase();
    // LaunchDarkly's keys start with LD_ too, and mean nothing to a loader.
    let is_secret = ["_KEY", "_TOKEN", "_ID"].iter().any(|end| name.ends_with(end));
    NAMES.split(' ').any(|hazard| hazard == name)
        || PREFIXES.iter().any(|start| name.starts_with(start) && !(is_secret && *start == "LD_"))
}
