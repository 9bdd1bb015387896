package logctl

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// damageIn says why a file does not decode as a T, in the file's terms and not the decoder's.
func damageIn[T any](data []byte) string {
	var members map[string]json.RawMessage
	if json.Unmarshal(data, &members) == nil {
		for _, name := range slices.Sorted(maps.Keys(members)) {
			alone, _ := json.Marshal(map[string]json.RawMessage{name: members[name]}) // It has just been decoded.
			if json.Unmarshal(alone, new(T)) != nil {
				return fmt.Sprintf("its member %.40q cannot be read", name)
			}
		}
	}
	return "it is cut short, or is not well-formed JSON"
}
