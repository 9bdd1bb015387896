package logctl

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/receiptlog/receiptlog/api"
	"github.com/receiptlog/receiptlog/api/client"
)

// send returns a result for each statement.
func (s *submission) send(ctx context.Context, statements [][]byte) []client.Result {
	if len(statements) == 0 {
		return nil
	}
	return s.patiently(ctx, func() []client.Result {
		if !s.logChecked {
			if err := s.checkLog(ctx, s.log); err != nil {
				return slices.Repeat([]client.Result{{Err: err}}, len(statements))
			}
			s.logChecked = true
		}
		return s.log.SubmitBatch(ctx, statements)
	})
}

// patiently waits out a log that is down if the run follows a file, since nobody is there to start it again.
func (s *submission) patiently(ctx context.Context, attempt func() []client.Result) []client.Result {
	for warned := false; ; warned = true {
		results := attempt()
		i := slices.IndexFunc(results, func(result client.Result) bool { return isOutage(result.Err) })
		if i < 0 || !s.Follow || ctx.Err() != nil {
			return results
		}
		if !warned {
			warn("waiting for the log: %v", s.explain(results[i].Err))
		}
		s.logChecked = false // Another log may come up at its address.
		time.Sleep(time.Second)
	}
}

func isOutage(err error) bool {
	if problem, ok := errors.AsType[*api.Problem](err); ok {
		return problem.Temporary()
	}
	return err != nil && !errors.Is(err, client.ErrBadAnchor) && !errors.Is(err, errWrongLog)
}
