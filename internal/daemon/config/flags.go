package config

import (
	"strconv"

	"github.com/spf13/cobra"
)

// AddFlags gives a command a flag for each named key of the top level or of [defaults]. The result
// fills with the flags that were given, each checked as it is parsed.
func AddFlags(cmd *cobra.Command, keyNames ...string) Overrides {
	given := Overrides{}
	for _, name := range keyNames {
		if !addFlag(cmd, daemonKeys, name, given) && !addFlag(cmd, settingKeys, name, given) {
			panic("no configuration key " + strconv.Quote(name))
		}
	}
	return given
}

// SettingNames lists the keys of [defaults].
func SettingNames() []string { return names(settingKeys) }

func addFlag[T any](cmd *cobra.Command, keys []key[T], name string, given Overrides) bool {
	k, ok := find(keys, name)
	if !ok {
		return false
	}
	flag := cmd.Flags().VarPF(&flagValue[T]{k, given}, name, "", k.Help)
	if k.Kind == kindSwitch {
		flag.NoOptDefVal, flag.DefValue = "true", ""
	}
	if k.Choices != nil {
		_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(k.Choices, cobra.ShellCompDirectiveNoFileComp))
	}
	return true
}

type flagValue[T any] struct {
	key   key[T]
	given Overrides
}

func (f *flagValue[T]) Set(text string) error {
	if err := f.key.set(new(T), text); err != nil {
		return err
	}
	f.given[f.key.Name] = text
	return nil
}

func (f *flagValue[T]) String() string {
	if text, ok := f.given[f.key.Name]; ok {
		return text
	}
	return f.key.Default
}

func (f *flagValue[T]) Type() string { return f.key.Kind }
