# Serves Redmine on PORT. Given SEED, it first fills the empty database. See redmine.js.

require "./config/environment"
require "puma"
require "puma/server"

# In a child process, since the models would remember the columns of half-made tables.
def migrate
  ActiveRecord::Base.connection_pool.disconnect!
  child = fork do
    ActiveRecord::Migration.verbose = false
    ActiveRecord::MigrationContext.new("db/migrate", ActiveRecord::SchemaMigration).migrate
  end
  abort "the migrations failed" unless Process.wait2(child).last.success?
end

def add_user(login, password, admin:)
  user = User.new(firstname: login, lastname: "Sample", mail: "#{login}@example.com", language: "en")
  user.login = login
  user.password = password
  user.admin = admin
  user.save!
  user.api_key
  user
end

def fill(seed)
  Redmine::DefaultData::Loader.load("en")
  Setting.rest_api_enabled = "1"
  Setting.autologin = "7"
  Setting.self_registration = "3"
  Setting.gravatar_enabled = "0"
  seed["administrators"].each { |login| add_user(login, seed["password"], admin: true) }
  developers = seed["developers"].map { |login| add_user(login, seed["password"], admin: false) }
  role = Role.find_by!(name: "Developer")
  seed["projects"].each do |name|
    project = Project.create!(name: name, identifier: name)
    developers.each { |user| Member.create!(project: project, user: user, roles: [role]) }
  end
end

# No mail is delivered, so none is written.
ActionMailer::MailDeliveryJob.queue_adapter = :test

if ENV["SEED"]
  migrate
  fill(JSON.parse(ENV["SEED"]))
end

app = Rack::URLMap.new(ENV.fetch("RAILS_RELATIVE_URL_ROOT", "/") => Rails.application)
server = Puma::Server.new(app, Puma::Events.stdio, max_threads: 4)
server.add_tcp_listener("127.0.0.1", Integer(ENV["PORT"]))
server.run.join
