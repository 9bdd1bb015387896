package logctl

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// sampleBytes is enough of a file to tell what it is.
const sampleBytes = 1 << 20

// checkOverwrite lets output replace only an empty file or one of its own kind,
// so that a slip on the command line cannot destroy a key.
func checkOverwrite(path, kind string, isOfKind func(start []byte) bool) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().IsRegular() {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		if start, err := io.ReadAll(io.LimitReader(file, sampleBytes)); err != nil || len(start) == 0 || isOfKind(start) {
			return err
		}
	}
	return fmt.Errorf("%s exists and is not %s, so it is not overwritten; choose another name, or remove it", path, kind)
}
