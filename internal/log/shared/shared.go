// Package shared reaches the bucket and the database that replicas share.
// Tessera's AWS driver writes them; this package checks what it takes on trust.
package shared

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/feature/ec2/imds"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/go-sql-driver/mysql"
	tesseraaws "github.com/transparency-dev/tessera/storage/aws"
)

const (
	// requestTimeout bounds each request to a store, which Tessera does not. It is
	// above the ten seconds for which Tessera may hold a row's lock.
	requestTimeout = 15 * time.Second
	// connections is the size of each pool of database connections.
	connections = 8
	// defaultRegion is what S3-compatible stores expect when they have no regions.
	defaultRegion = "us-east-1"
)

// Config names the stores of one log.
type Config struct {
	// Bucket must exist. The log's objects lie below Prefix, which may be empty.
	Bucket, Prefix string
	// Endpoint is the URL of an S3-compatible store, which is addressed by path.
	// Empty means AWS.
	Endpoint string
	Region   string
	// AccessKeyID and SecretAccessKey are static credentials. Without them, the
	// AWS SDK's own settings apply, but never the EC2 metadata service.
	AccessKeyID, SecretAccessKey string
	// DSN names a database that holds this log and no other, as in
	// user:password@tcp(host:3306)/name.
	DSN string
}

// Location names the log's place in the bucket. It holds no secret.
func (c Config) Location() string { return "s3://" + path.Join(c.Bucket, c.Prefix) }

// Stores is a log's bucket and database.
type Stores struct {
	// Driver is Tessera's driver for them.
	Driver *tesseraaws.Storage

	config Config
	s3     *s3.Client
	db     *sql.DB
}

// Connect prepares the clients. It sends no request.
func Connect(ctx context.Context, cfg Config) (*Stores, error) {
	if cfg.Bucket == "" {
		return nil, errors.New("shared storage needs the name of a bucket")
	}
	database, err := mysql.ParseDSN(cfg.DSN)
	if err != nil || database.DBName == "" {
		// The parser's message can quote a password.
		return nil, errors.New("shared storage needs a MySQL DSN of the form user:password@tcp(host:3306)/database")
	}
	for _, timeout := range []*time.Duration{&database.Timeout, &database.ReadTimeout, &database.WriteTimeout} {
		if *timeout == 0 {
			*timeout = requestTimeout
		}
	}
	sdk, err := cfg.sdkConfig(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the AWS settings: %w", err)
	}
	driver, err := tesseraaws.New(ctx, tesseraaws.Config{
		SDKConfig: &sdk, S3Options: cfg.s3Options, Bucket: cfg.Bucket,
		DSN: database.FormatDSN(), MaxOpenConns: connections, MaxIdleConns: connections,
	})
	if err != nil {
		return nil, err
	}
	database.Logger = &mysql.NopLogger{} // each error is returned as well
	connector, err := mysql.NewConnector(database)
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(connector)
	db.SetMaxOpenConns(connections)
	return &Stores{Driver: driver.(*tesseraaws.Storage), config: cfg, s3: s3.NewFromConfig(sdk, cfg.s3Options), db: db}, nil
}

// Close closes this package's connections. Tessera has no way to close its own.
func (s *Stores) Close() error { return s.db.Close() }

func (c Config) sdkConfig(ctx context.Context) (sdk aws.Config, err error) {
	client := awshttp.NewBuildableClient().WithTimeout(requestTimeout)
	if c.AccessKeyID != "" {
		sdk = aws.Config{
			Region: c.Region, HTTPClient: client,
			Credentials: credentials.NewStaticCredentialsProvider(c.AccessKeyID, c.SecretAccessKey, ""),
		}
	} else {
		sdk, err = awsconfig.LoadDefaultConfig(ctx, awsconfig.WithRegion(c.Region), awsconfig.WithHTTPClient(client),
			awsconfig.WithEC2IMDSClientEnableState(imds.ClientDisabled))
	}
	if sdk.Region == "" {
		sdk.Region = defaultRegion
	}
	return sdk, err
}

func (c Config) s3Options(o *s3.Options) {
	// Not every store knows these checksums, and the tree checks each byte anyway.
	o.RequestChecksumCalculation = aws.RequestChecksumCalculationWhenRequired
	o.ResponseChecksumValidation = aws.ResponseChecksumValidationWhenRequired
	o.APIOptions = append(o.APIOptions, c.addPrefix)
	if c.Endpoint != "" {
		o.BaseEndpoint, o.UsePathStyle = &c.Endpoint, true
	}
}
