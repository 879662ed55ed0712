use super::{parse, service, variable};
use proptest::{prop_assert, prop_assert_eq, proptest};

/// The value of `K` after `A=1`, and what is said about it.
fn read(line: &str) -> (String, String) {
    let parsed = parse(&format!("# keys\n\nA=1\n{line}\nZ=z")).unwrap();
    assert_eq!(*parsed.values["Z"], "z");
    (parsed.values["K"].to_string(), parsed.doubts.join("\n"))
}

#[test]
fn what_both_libraries_agree_on_is_read_so_and_in_silence() {
    for (line, value) in [
        (" export\tK = pa$$word # note", "pa$$word"),
        (r"K=a\nb\", r"a\nb\"),
        (r#"K="x\r\ny\q" # c"#, "x\r\ny\\q"),
        ("K=\"one\n # two\"", "one\n # two"),
        (r"K='x \n $A #'", r"x \n $A #"),
        ("K=http://h:1/?a=b", "http://h:1/?a=b"),
        ("K=`a", "`a"),
        ("K=", ""),
        ("K= # none", ""),
        ("\u{feff}K=''", ""),
    ] {
        assert_eq!(read(line), (value.into(), String::new()), "{line}");
    }
}

#[test]
fn a_disagreement_is_told_with_its_line_and_name_and_without_its_value() {
    for (line, value, cause) in [
        (r"K='hunter\'s\\'", r"hunter's\", "escapes"),
        (r#"K="hunter\t\"\\n""#, "hunter\t\"\\n", "escapes"),
        (r#"K="hunter\$""#, r"hunter\$", "a shell drops"),
        (r"K='C:\hunter\'", r"C:\hunter\", "last backslash"),
        ("K='hunter\\'\n# the admins'", "hunter'\n# the admins", "takes in later lines"),
        ("K=\"hunter=\\\"#f\nB=YQ==\" # c", "hunter=\"#f\nB=YQ==", "takes in later lines"),
        ("K=hunter#2", "hunter#2", "a # is kept"),
        ("K=`hunter`", "hunter", "backticks"),
        ("K=`hunter`2`", "`hunter`2`", "backticks are kept"),
        ("K: hunter", "hunter", "colon"),
        ("K=hunter\u{200b}", "hunter", "invisible"),
        ("K=\"${A}${hunter:-2}${A:-3}\"", "121", "is expanded"),
        ("K='hunter${A}'", "hunter${A}", "in these quotes"),
        ("K=${hunter}${PATH}", "${hunter}${PATH}", "no earlier variable"),
        ("K=hunter$A", "hunter$A", "write ${NAME}"),
    ] {
        let (read, said) = read(line);
        assert_eq!(read, value);
        assert!(said.starts_with("line 4, K: ") && said.contains(cause), "{said}");
        let doubts = if cause == "takes in later lines" { 2 } else { 1 };
        assert!(!said.contains("hunter") && said.lines().count() == doubts, "{said}");
    }
}

#[test]
fn a_last_backslash_is_kept_where_the_next_quote_opens_another_value() {
    for quote in ["'", "\""] {
        for (sign, next) in [("=", "#fff"), (": ", "#fff"), ("=", "plain"), ("=", "")] {
            let file = format!("DIR='C:\\x\\'\nPORT=1\nNEXT{sign}'{next}'\n").replace('\'', quote);
            let values = parse(&file).unwrap().values;
            let read = ["DIR", "PORT", "NEXT"].map(|name| values[name].as_str());
            assert_eq!(read, ["C:\\x\\", "1", next], "{file}");
        }
    }
}

#[test]
fn the_last_of_a_repeated_name_counts() {
    let (value, said) = read("K='old\nlines'\nK=new");
    assert!(value == "new" && said.starts_with("line 6, K: it is given again"), "{said}");
}

#[test]
fn an_error_names_its_line_and_not_the_secret() {
    for line in ["hunter2", "hunter:2", "B=\"hunter2", "B='a'hunter2", "B=hunter\0", "..=hunter"] {
        let error = format!("{:#}", parse(&format!("A=1\n{line}")).unwrap_err());
        assert!(error.starts_with("line 2") && !error.contains("hunter"), "{error}");
    }
}

#[test]
fn a_file_cannot_expand_or_list_past_its_limits() {
    let doubling = format!("A=1\n{}", "A=${A}${A}\n".repeat(64));
    assert!(parse(&doubling).unwrap_err().to_string().starts_with("line 17: A is longer"));
    let many = |count: usize| parse(&String::from_iter((0..count).map(|n| format!("V{n}=\n"))));
    assert!(many(1_024).is_ok() && many(1_025).is_err());
}

#[test]
fn a_service_and_its_variable_map_both_ways() {
    assert_eq!(
        (variable("open-router"), service("OPEN_ROUTER_API_KEY")),
        ("OPEN_ROUTER_API_KEY".into(), "open-router".into())
    );
}

proptest! {
    #![proptest_config(agentkeys_fuzz::seeded(256))]

    /// With single quotes, this is how python-dotenv writes a value.
    #[test]
    fn any_quoted_value_comes_back_whole(
        secret in "[an$#='\" \\\\\né]{0,12}",
        quote in "['\"]",
        noise in "[A=\"'# \\\\\né]{0,12}",
    ) {
        let escaped = secret.replace('\\', "\\\\").replace(&quote, &format!("\\{quote}"));
        let line = format!("K={quote}{escaped}{quote}\n");
        prop_assert_eq!(&*parse(&line).unwrap().values["K"], &secret);
        prop_assert!(parse(&(line + &noise)).ok().is_none_or(|file| *file.values["K"] == secret));
    }
}
